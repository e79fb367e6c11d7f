//! The reader, the writer and the payload codec.

mod damage;
mod fixtures;
mod rare_records;
mod sources;
mod writing;
mod wrong_files;
