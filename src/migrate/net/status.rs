//! What one process says about its health in `INFO`. Whatever it does not say is `None`.

use super::Reply;
use crate::migrate::address::Address;
use crate::rdb::{Family, Target};
use crate::resp::Info;

#[derive(Clone, Debug, Default)]
pub(in crate::migrate) struct Status(Info);

/// A replica that is connected and has finished its first copy.
pub(in crate::migrate) struct Replica {
    pub address: Address,
    /// How much of the primary's history it has acknowledged.
    pub offset: u64,
}

/// The counts of one database.
pub(in crate::migrate) struct Keyspace {
    pub db: u32,
    pub keys: u64,
    pub expiring: u64,
}

/// Counts of the commands that take all of a database's keys away at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::migrate) struct Wipes {
    pub flushes: u64,
    pub swaps: u64,
}

/// The value of `name` in a list such as `keys=3,expires=1`.
fn part<'v>(list: &'v str, name: &str) -> Option<&'v str> {
    list.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

impl Status {
    pub fn new(reply: &Reply) -> Self {
        Self(Info::from_reply(reply))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name)
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }

    /// What tells this process from any other.
    pub fn run_id(&self) -> Option<&str> {
        self.get("run_id")
    }

    /// What to write for it. Forks name a release whose payloads they do not all take.
    pub fn target(&self) -> Option<Target> {
        if self.get("dragonfly_version").is_some() {
            Target::server(Family::Redis, 7, 2)
        } else if self.is_keydb() {
            Target::server(Family::Redis, 6, 2)
        } else {
            self.0.target()
        }
    }

    /// Whether it is known to stay up with a `NO-TOUCH` client. Valkey 8.1.1 crashes when one names a
    /// key in a moving slot or wakes a blocked client, and the releases near it are not trusted either.
    pub fn survives_no_touch(&self) -> bool {
        match self.0.target().map(|target| (target.family(), target.release())) {
            Some((Some(Family::Redis), Some(release))) => {
                ((7, 2)..(8, 0)).contains(&release) || release >= (8, 6)
            }
            Some((Some(Family::Valkey), Some(release))) => release >= (9, 1),
            _ => false,
        }
    }

    pub fn is_keydb(&self) -> bool {
        self.0.has_section("KeyDB")
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.get("role"), Some("slave" | "replica"))
    }

    pub fn is_read_only(&self) -> bool {
        self.is_replica() && self.get("slave_read_only") != Some("0")
    }

    /// Where a replica's primary is.
    pub fn primary(&self) -> Option<Address> {
        Some(Address::Tcp {
            host: self.get("master_host")?.to_owned(),
            port: self.get("master_port")?.parse().ok()?,
        })
    }

    /// Whether it is a replica that is cut off from its primary, or has yet to get a first copy.
    pub fn is_stale_replica(&self) -> bool {
        self.is_replica() && self.get("master_link_status") != Some("up")
    }

    /// The name of the series of writes that it has, which a primary shares with its replicas.
    pub fn history(&self) -> Option<&str> {
        self.get("master_replid")
    }

    /// How far it has come in that history. It stays 0 on a server that has never had a replica.
    pub fn offset(&self) -> u64 {
        self.number("master_repl_offset").unwrap_or(0)
    }

    /// How far it had come in `history`, if that is its own or the one that it came from.
    pub fn offset_in(&self, history: &str) -> Option<u64> {
        if self.history() == Some(history) {
            return Some(self.offset());
        }
        let first_own =
            self.number("second_repl_offset").filter(|_| self.get("master_replid2") == Some(history));
        first_own?.checked_sub(1)
    }

    /// Whether its history has grown out of another, as on a promotion.
    pub fn has_earlier_history(&self) -> bool {
        self.get("master_replid2").is_some_and(|id| id.bytes().any(|digit| digit != b'0'))
    }

    pub fn was_promoted_from(&self, history: &str) -> bool {
        !self.is_replica() && self.get("master_replid2") == Some(history)
    }

    pub fn replicas(&self) -> impl Iterator<Item = Replica> {
        self.0.fields().filter_map(|(name, list)| {
            name.strip_prefix("slave")?
                .parse::<u32>()
                .ok()
                .filter(|_| part(list, "state") == Some("online"))?;
            let address =
                Address::Tcp { host: part(list, "ip")?.to_owned(), port: part(list, "port")?.parse().ok()? };
            Some(Replica { address, offset: part(list, "offset")?.parse().ok()? })
        })
    }

    pub fn keyspace(&self) -> impl Iterator<Item = Keyspace> {
        self.0.fields().filter_map(|(name, list)| {
            let db = name.strip_prefix("db")?.parse().ok()?;
            let keys = part(list, "keys")?.parse().ok()?;
            let expiring = part(list, "expires").and_then(|count| count.parse().ok()).unwrap_or(keys);
            Some(Keyspace { db, keys, expiring })
        })
    }

    /// Whether any hash has a field with a deadline.
    pub fn has_field_deadlines(&self) -> bool {
        let has_any = |list| {
            ["subexpiry", "keys_with_volatile_items"]
                .iter()
                .any(|name| part(list, name).is_some_and(|count| count != "0"))
        };
        self.0.fields().any(|(_, list)| has_any(list))
    }

    pub fn evictions(&self) -> Option<u64> {
        self.number("evicted_keys")
    }

    /// What differs after any write by a client, but not after an eviction.
    pub fn write_mark(&self) -> Option<(u64, u64)> {
        self.number("rdb_changes_since_last_save").zip(self.number("rdb_last_save_time"))
    }

    /// Whether a client has surely written to it. A save alone changes the [mark](Self::write_mark) too.
    pub fn was_written_since(&self, earlier: &Self) -> bool {
        self.write_mark().zip(earlier.write_mark()).is_some_and(|(now, then)| now != then && now.0 > 0)
    }

    /// Whether it would come back from a crash without some writes.
    pub fn has_unsaved_writes(&self) -> bool {
        self.number("rdb_changes_since_last_save") > Some(0) && self.get("aof_enabled") != Some("1")
    }

    /// How many bytes it is below `maxmemory`, if it has a limit that it keeps. Replicas do not.
    pub fn headroom(&self) -> Option<u64> {
        let limit = self.number("maxmemory").filter(|limit| *limit > 0 && !self.is_replica())?;
        let uncounted = self.number("mem_not_counted_for_evict").unwrap_or(0);
        Some(limit.saturating_sub(self.number("used_memory")?.saturating_sub(uncounted)))
    }

    pub fn eviction_policy(&self) -> &str {
        self.get("maxmemory_policy").unwrap_or("unknown")
    }

    /// Whether it would evict any of the keys that it has now, rather than pass its limit.
    pub fn has_evictable_keys(&self) -> bool {
        match self.eviction_policy() {
            "noeviction" => false,
            policy => !policy.starts_with("volatile") || self.keyspace().any(|db| db.expiring > 0),
        }
    }

    /// How often it has run a command, if this is a full status.
    pub fn calls(&self, command: &str) -> u64 {
        let calls = self.get(&format!("cmdstat_{command}")).and_then(|list| part(list, "calls"));
        calls.and_then(|calls| calls.parse().ok()).unwrap_or(0)
    }

    /// Whether its counters have started again, so that they may hide a flush or evictions.
    pub fn was_reset_since(&self, earlier: &Self) -> bool {
        let has_fallen =
            |name| self.number(name).zip(earlier.number(name)).is_some_and(|(now, then)| now < then);
        ["total_commands_processed", "total_connections_received", "total_net_input_bytes"]
            .into_iter()
            .any(has_fallen)
    }

    /// How many of its keys have no deadline, in the databases that pass `test`.
    pub fn permanent_keys(&self, test: impl Fn(u32) -> bool) -> u64 {
        let counts = self.keyspace().filter(|counts| test(counts.db));
        counts.map(|counts| counts.keys.saturating_sub(counts.expiring)).fold(0, u64::saturating_add)
    }

    /// How often it has emptied a database, and how often it has swapped two.
    pub fn wipes(&self) -> Option<Wipes> {
        let flushes = self.calls("flushall").saturating_add(self.calls("flushdb"));
        self.0.has_section("Commandstats").then(|| Wipes { flushes, swaps: self.calls("swapdb") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_save_is_no_sign_of_writers() {
        let status = |(changes, saved_at)| {
            let text = format!("rdb_changes_since_last_save:{changes}\r\nrdb_last_save_time:{saved_at}\r\n");
            Status::new(&Reply::Bulk(text.into()))
        };
        let is_written = |later| status(later).was_written_since(&status((5, 100)));
        assert_eq!([(5, 100), (0, 100), (0, 101)].map(is_written), [false; 3]);
        assert_eq!([(6, 100), (1, 101), (5, 101)].map(is_written), [true; 3]);
    }
}
