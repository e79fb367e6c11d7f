//! The reply to `INFO`.

use super::Reply;
use crate::rdb::Target;

/// What a server says about itself. It is empty where the command is blocked.
#[derive(Clone, Debug, Default)]
pub(crate) struct Info(String);

impl Info {
    pub fn from_reply(reply: &Reply) -> Self {
        match reply {
            Reply::Bulk(text) => Self(String::from_utf8_lossy(text).into_owned()),
            _ => Self::default(),
        }
    }

    /// Each name, with its value.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.split_once(':'))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.fields().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    pub fn has_section(&self, title: &str) -> bool {
        self.0.lines().any(|line| line.strip_prefix("# ") == Some(title))
    }

    /// The server's release.
    pub fn target(&self) -> Option<Target> {
        Target::from_info(|name| self.get(name))
    }
}
