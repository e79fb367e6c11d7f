//! The chained setters that every options type has.

/// Inside an `impl`, makes a setter `fn field(self, value) -> Self` for each field named.
///
/// | Entry | The setter takes | and stores |
/// |---|---|---|
/// | `threads: Threads` | a `Threads` | it |
/// | `target: Some(Target)` | a `Target` | `Some` of it |
/// | `path: Some(impl Into<PathBuf>)` | what converts | `Some` of the `PathBuf` |
/// | `separator: impl Into<Vec<u8>>` | what converts | the `Vec` |
/// | `kinds: [Kind]` | any iterator of them | their collection |
/// | `monitor` | a [progress hook](crate::progress) | a `Monitor` |
///
/// Each entry ends with a comma. Without a doc comment, a setter's documentation links to its field.
macro_rules! setters {
    () => {};
    (monitor, $($rest:tt)*) => {
        /// Has `hook` told of the job's [progress](crate::progress). It cancels the job by returning `Break`.
        #[must_use]
        pub fn monitor(
            mut self,
            hook: impl FnMut(&$crate::Progress) -> ::std::ops::ControlFlow<()> + Send + 'static,
        ) -> Self {
            self.monitor = $crate::progress::Monitor::new(hook);
            self
        }
        $crate::setters::setters! { $($rest)* }
    };
    ($(#[$doc:meta])* $field:ident: Some(impl Into<$type:ty>), $($rest:tt)*) => {
        $crate::setters::setters! { @one [$(#[$doc])*] $field: impl Into<$type> => Some($field.into()) }
        $crate::setters::setters! { $($rest)* }
    };
    ($(#[$doc:meta])* $field:ident: Some($type:ty), $($rest:tt)*) => {
        $crate::setters::setters! { @one [$(#[$doc])*] $field: $type => Some($field) }
        $crate::setters::setters! { $($rest)* }
    };
    ($(#[$doc:meta])* $field:ident: impl Into<$type:ty>, $($rest:tt)*) => {
        $crate::setters::setters! { @one [$(#[$doc])*] $field: impl Into<$type> => $field.into() }
        $crate::setters::setters! { $($rest)* }
    };
    ($(#[$doc:meta])* $field:ident: [$item:ty], $($rest:tt)*) => {
        $crate::setters::setters! {
            @one [$(#[$doc])*] $field: impl IntoIterator<Item = $item> => $field.into_iter().collect()
        }
        $crate::setters::setters! { $($rest)* }
    };
    ($(#[$doc:meta])* $field:ident: $type:ty, $($rest:tt)*) => {
        $crate::setters::setters! { @one [$(#[$doc])*] $field: $type => $field }
        $crate::setters::setters! { $($rest)* }
    };
    (@one [] $field:ident: $type:ty => $value:expr) => {
        $crate::setters::setters! {
            @one [#[doc = concat!("Sets [`", stringify!($field), "`](#structfield.", stringify!($field), ").")]]
            $field: $type => $value
        }
    };
    (@one [$(#[$doc:meta])+] $field:ident: $type:ty => $value:expr) => {
        $(#[$doc])+
        #[must_use]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $value;
            self
        }
    };
}

pub(crate) use setters;
