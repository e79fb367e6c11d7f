//! An embedded store whose file is an RDB file.
