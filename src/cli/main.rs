//! The `snapdict` command.
fn main() {}
