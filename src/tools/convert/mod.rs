//! Rewriting and merging files for a target.
//!
//! `copy` is the pass that writes. Where it must, `survey` goes over the sources first. Either
//! finds the `repeats`.
//! Splitting is the same job with several `outputs`.

mod copy;
mod error;
mod modules;
mod options;
mod outputs;
mod repeats;
mod survey;

use std::io::Write;
use std::path::Path;

pub(super) use copy::run;
pub use error::ConvertError;
pub use options::ConvertOptions;
pub(super) use outputs::{Finished, Routing};

use crate::dataset::{Conflicts, Filter, Source};
use crate::rdb::{Losses, Target, WarningKind, Warnings};

/// What a conversion wrote, and what it left out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Converted {
    /// The target that it wrote for.
    pub target: Target,
    /// How many keys it wrote.
    pub keys: u64,
    /// How many of those have expired, so that a server will drop them as it loads.
    pub expired_keys: u64,
    /// How many bytes it wrote.
    pub bytes: u64,
    /// What the target could not hold.
    pub losses: Losses,
    /// What [`ConvertOptions::drop_modules`] and [`ConvertOptions::dropped_modules`] left out.
    pub dropped: Losses,
    /// The names in [`ConvertOptions::dropped_modules`] of which it met nothing.
    pub absent_modules: Vec<String>,
    /// The conflicts that [`ConvertOptions::on_conflict`] settled.
    pub conflicts: Conflicts,
    /// The warnings of each source, in order.
    pub warnings: Vec<Warnings>,
    filter: Filter,
}

impl Converted {
    /// Fails if `output` is one of the conversion's `sources` and is a log, a part of one, or has
    /// bytes after its snapshot, or if it is any file and the filter [chose nothing](Filter::check_replacing).
    /// Call it before committing a file.
    pub fn check_replacing(&self, output: impl AsRef<Path>, sources: &[Source]) -> Result<(), ConvertError> {
        self.filter.check_replacing(&output, self.keys)?;
        for (source, warnings) in sources.iter().zip(&self.warnings) {
            if source.is_log_at(output.as_ref()) {
                return Err(ConvertError::replacing_log(output.as_ref()));
            }
            for warning in warnings.iter() {
                if let WarningKind::TrailingBytes(bytes) = warning.kind
                    && source.is_at(&output)
                {
                    return Err(ConvertError::ReplacesUnread { path: output.as_ref().to_owned(), bytes });
                }
            }
        }
        Ok(())
    }
}

/// Writes the keys of `sources` to `output` as one RDB file.
///
/// Every value is checked, and copied unchanged if the target takes it. The bytes written do not
/// depend on the number of threads. After an error the output lacks its end, so pass an
/// [`AtomicFile`](crate::AtomicFile) and commit it on success.
///
/// It takes a fixed amount of memory: the fingerprints that show a repeated key or member go to a
/// temporary file once there are many. One source takes one pass. Several sources, a fork's file, or
/// options that settle or can cause conflicts take two, for which a pipe is kept in a temporary file.
///
/// ```
/// use snapdict::tools::{ConvertOptions, Source, convert};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let mut for_valkey = Vec::new();
/// let options = ConvertOptions::default().target("valkey-9.1".parse()?);
/// let converted = convert(&[Source::bytes(file)], &mut for_valkey, &options)?;
/// assert!(for_valkey.starts_with(b"VALKEY080") && converted.losses.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn convert(
    sources: &[Source],
    output: impl Write,
    options: &ConvertOptions,
) -> Result<Converted, ConvertError> {
    let mut output = Some(output);
    let create = |_| Ok(output.take().expect("a single output is made once"));
    run(sources, options, &outputs::Single, create).map(|(_, converted)| converted)
}
