//! Changing a value where it lies.
//!
//! A handle such as [`HashMut`](super::HashMut) holds an [`Editor`]. For each change it names the
//! [effect](super::journal::Effect) for the log, and makes the change with the few operations of
//! [`ValueMut`], each of which notes how to undo itself. The database is whole after every change,
//! so a handle has nothing to do when it is dropped.

mod editor;
mod value_mut;

pub(super) use editor::Editor;
pub(super) use value_mut::ValueMut;
