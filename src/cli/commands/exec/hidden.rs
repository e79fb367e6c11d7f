//! Saying so when a reply leaves out what has expired since the file was saved.

use snapdict::command::Command;
use snapdict::text::Quoted;
use snapdict::tools::Source;
use snapdict::{Db, Store, Timestamp};

use super::workspace::Workspace;
use crate::{show, terminal};

/// Looks at the first few reads, and speaks at most once.
pub struct ExpiryNotice {
    /// Each look copies the store's handle, which a script of a million commands would feel.
    looks_left: u32,
    saved_at: Option<Option<Timestamp>>,
}

impl ExpiryNotice {
    pub fn new() -> Self {
        Self { looks_left: 1000, saved_at: None }
    }

    /// Call it after `words` have run.
    pub fn after(&mut self, words: &[Vec<u8>], workspace: &Workspace<'_>) {
        let Some(command) = Command::find(words).filter(|command| self.looks_left > 0 && !command.writes())
        else {
            return;
        };
        let Some(store) = workspace.read(Store::clone) else { return };
        let db = workspace.session.db();
        let path = workspace.disk.path;
        self.looks_left -= 1;
        // A pipe cannot be read again, and a log would be replayed. Then anything that has expired counts.
        let saved_at = *self.saved_at.get_or_insert_with(|| {
            let source = Some(Source::file(path)).filter(|source| path.is_file() && !source.is_log())?;
            source.open().ok()?.saved_at()
        });
        let mut past = store.clone();
        past.set_clock(saved_at.unwrap_or(Timestamp::from_millis(i64::MIN)));
        if let Some(what) = hidden(command.name(), &words[1..], past.db(db), store.db(db)) {
            let time = saved_at.map_or("TIME".to_owned(), show::time);
            terminal::note(format_args!(
                "{what} expired since the file was saved; --now {time} shows it as it was"
            ));
            self.looks_left = 0;
        }
    }
}

/// What the command would have seen `then` and does not `now`.
fn hidden(command: &str, arguments: &[Vec<u8>], then: &Db, now: &Db) -> Option<String> {
    if matches!(command, "keys" | "scan" | "dbsize" | "randomkey" | "info") {
        return match then.len().saturating_sub(now.len()) {
            0 => None,
            1 => Some("1 key has".to_owned()),
            keys => Some(format!("{keys} keys have")),
        };
    }
    if let Some(key) = arguments.iter().find(|key| then.contains(key) && !now.contains(key)) {
        return Some(format!("{} has", Quoted(key)));
    }
    let key = arguments.first().filter(|_| command.starts_with('h'))?;
    let fields = |db: &Db| db.hash(key).map_or(0, |hash| hash.len());
    (fields(then) > fields(now)).then(|| format!("some fields of {} have", Quoted(key)))
}
