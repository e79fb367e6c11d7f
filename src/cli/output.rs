//! Sending a job's bytes to a file or to standard output.

use std::io::{self, Write};
use std::path::Path;

use snapdict::AtomicFile;
use snapdict::text::Escaped;
use snapdict::tools::Source;

use crate::failure::Failure;

/// Runs `job` on the file at `path`, which appears only if all goes well, or on standard output.
pub fn write_to<T>(
    path: Option<&Path>,
    job: impl FnOnce(&mut dyn Write) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let Some(path) = path else { return job(&mut io::stdout().lock()) };
    let mut named = Named { file: AtomicFile::create(path).map_err(|error| naming(path, error))?, path };
    let outcome = job(&mut named)?;
    named.file.commit().map_err(|error| naming(path, error))?;
    Ok(outcome)
}

/// For a job whose output is another kind of file than its input, which is then surely a slip.
pub fn refuse_to_replace(input: &Source, output: Option<&Path>) -> Result<(), Failure> {
    let resolve = |path: Option<&Path>| path?.canonicalize().ok().filter(|path| path.is_file());
    if resolve(output).is_some_and(|output| Some(output) == resolve(input.path())) {
        return Err(Failure::usage(format_args!("{input} is the input; choose another file for -o")));
    }
    Ok(())
}

fn naming(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", Escaped(path.as_os_str().as_encoded_bytes())))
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
