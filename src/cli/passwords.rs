//! Keeping the passwords in URLs out of messages.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use snapdict::text::Escaped;

/// The argument, but for whatever may be the password of a URL in it.
pub fn without_password(argument: OsString) -> OsString {
    let text = argument.to_string_lossy();
    let is_harmless = |pair: &str| pair.strip_prefix("db=").is_some_and(|db| db.parse::<u32>().is_ok());
    // Clients have many names for a password in a query.
    let has_secret_query = text.split_once('?').is_some_and(|(_, query)| !query.split('&').all(is_harmless));
    let Some((scheme, rest)) = text.split_once(":/") else {
        // `USER:PASSWORD@HOST`, with the scheme forgotten.
        let login = text.rsplit_once('@').and_then(|(login, host)| Some((login.split_once(':')?.0, host)));
        let is_file = text.ends_with(".rdb") || Path::new(&argument).exists();
        return match login.filter(|(user, _)| !user.contains('/') && !is_file) {
            Some((_, host)) => format!("***@{host}").into(),
            None => match text.split_once('?') {
                Some((host, query)) if has_secret_query && query.contains('=') && !is_file => {
                    format!("{host}?***").into()
                }
                _ => argument,
            },
        };
    };
    if rest.contains('@') || rest.contains("pass=") || has_secret_query {
        format!("{scheme}://***").into()
    } else {
        argument
    }
}

/// A command that wants a file names it in its errors, even if it was given a URL.
pub fn without_passwords_of_arguments(message: String) -> String {
    let shown = |argument: &OsStr| Escaped(argument.as_encoded_bytes()).to_string();
    env::args_os().fold(message, |message, argument| {
        message.replace(&shown(&argument), &shown(&without_password(argument.clone())))
    })
}
