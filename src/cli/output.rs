//! Sending a job's bytes to a file or to standard output.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use snapdict::AtomicFile;
use snapdict::tools::Source;

use crate::failure::Failure;
use crate::{interrupt, show};

/// Runs `job` on the file at `path`, which appears only if all goes well, or on standard output.
pub fn write_to<T>(
    path: Option<&Path>,
    job: impl FnOnce(&mut dyn Write) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let Some(path) = path else { return job(&mut io::stdout().lock()) };
    refuse_directory(path)?;
    refuse_compressed_name(path, pipe_through("-o"))?;
    let mut named = Named { file: AtomicFile::create(path).map_err(|error| naming(path, error))?, path };
    let outcome = job(&mut named)?;
    interrupt::give_way();
    named.file.commit().map_err(|error| naming(path, error))?;
    Ok(outcome)
}

/// For a job whose output is another kind of file than its input, which is then surely a slip.
pub fn refuse_to_replace(input: &Source, output: Option<&Path>, option: &str) -> Result<(), Failure> {
    match output.filter(|output| input.is_at(output)) {
        Some(output) => Err(Failure::usage(format_args!(
            "{} is the input; choose another file for {option}",
            show::path(output)
        ))),
        None => Ok(()),
    }
}

/// Where a file is or would be, however its path is spelt.
pub fn resolved(path: &Path) -> PathBuf {
    const MOST_LINKS: usize = 40;
    let mut path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    // A link may name a file that is yet to be written.
    for _ in 0..MOST_LINKS {
        let Ok(target) = path.read_link() else { break };
        path.set_file_name(target);
    }
    let existing = path
        .ancestors()
        .find_map(|ancestor| Some(ancestor.canonicalize().ok()?.join(path.strip_prefix(ancestor).ok()?)));
    existing.unwrap_or(path)
}

/// For an output that is one file. Only `convert` makes a store of a directory.
pub fn refuse_directory(path: &Path) -> Result<(), Failure> {
    if crate::store_file::names_directory(path) {
        return Err(Failure::usage(format_args!(
            "{}: it is a directory, and this command writes one file; `snapdict convert FILE -o DIR/` makes a store from an RDB file",
            show::path(path)
        )));
    }
    Ok(())
}

/// Output is never compressed, so its name must not say that it is. `advice` gets the program that would do it.
pub fn refuse_compressed_name(path: &Path, advice: impl FnOnce(&str) -> String) -> Result<(), Failure> {
    let program = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("gz") => "gzip",
        Some("zst" | "zstd") => "zstd",
        Some("lz4") => "lz4",
        Some("xz") => "xz",
        Some("bz2") => "bzip2",
        _ => return Ok(()),
    };
    Err(Failure::usage(format_args!(
        "{}: snapdict does not compress what it writes; {}",
        show::path(path),
        advice(program)
    )))
}

/// The advice for an output that `option` can send to a pipe.
pub fn pipe_through(option: &str) -> impl FnOnce(&str) -> String {
    move |program| format!("use `{option} - | {program} > NEW-FILE`, or choose another name")
}

fn naming(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", show::path(path)))
}

/// Puts the file's name in its errors.
struct Named<'p> {
    file: AtomicFile,
    path: &'p Path,
}

impl Write for Named<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).map_err(|error| naming(self.path, error))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().map_err(|error| naming(self.path, error))
    }
}
