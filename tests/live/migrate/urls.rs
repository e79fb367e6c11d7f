//! Servers as the input of `info`, `report`, `export` and `diff`.
