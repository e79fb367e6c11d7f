//! The content of a checkpoint file.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};

use crate::migrate::{Reason, Summary};

const VERSION: u64 = 1;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct State {
    snapdict_checkpoint: u64,
    /// The size and checksum of a source file, or the word `server`.
    source: String,
    /// The filters and the database map.
    selection: String,
    to_file: bool,
    /// The run ID of each primary that has been written to.
    pub destination: BTreeSet<String>,
    /// Every key before this is at the destination, and any after it may be.
    pub position: Position,
    /// What became of the keys before the position.
    pub counts: Counts,
    /// The name under which a large key may lie half built.
    pub temporary: Option<Temporary>,
    /// How much of the log holds the keys before the position, for a file destination.
    pub spooled_bytes: u64,
    /// How each shard of a live source stood. The first release wrote neither this nor the next.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub source_marks: Vec<SourceMark>,
    /// For each primary written to, text that changes if it evicts or is flushed.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub destination_marks: BTreeSet<String>,
    /// Whether keys before the position went to a server without some of their data.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_lost_data: bool,
    /// Whether the source's databases are read from the last to the first, where either may be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub is_descending: Option<bool>,
    /// Set if the run follows its source. The log is then a history, and the position is not used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub followed: Option<Followed>,
}

/// How a run that follows its source last saw both sides.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct Followed {
    /// The two servers as the user named them, without passwords.
    pub source: String,
    pub destination: String,
    pub shards: Vec<ShardMark>,
    pub relatives: Vec<Relative>,
    /// How many replicas the destination's primaries have had in all.
    pub destination_replicas: usize,
    /// The history has at least this many marks.
    pub marks: u64,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct ShardMark {
    pub source: SourceMark,
    pub address: String,
    /// One of its slots.
    pub slot: Option<u16>,
    /// Whether it keeps an append-only file.
    pub has_log: bool,
    pub evictions: Option<u64>,
}

/// A replica or the primary of a lone source, and the history that the two shared.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct Relative {
    pub host: String,
    pub port: u16,
    pub history: String,
}

/// Enough about a process to tell later whether its data is still there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct SourceMark {
    /// Its run ID, or else its address.
    pub process: String,
    /// Its replication ID, and how far it had come.
    pub history: Option<String>,
    pub offset: u64,
    /// How many keys it had in the databases that are read.
    pub keys: Option<u64>,
    /// How often it had flushed and swapped databases, if it says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flushes: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub swaps: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "at", rename_all = "snake_case")]
pub(in crate::migrate) enum Position {
    Start,
    /// The record that starts at this offset in the uncompressed file.
    File {
        offset: u64,
    },
    /// A cursor on one primary, good for as long as the servers have this layout.
    Scan {
        layout: String,
        shard: usize,
        db: u32,
        cursor: u64,
    },
}

impl Position {
    /// Adds a notice if a run that goes on from here is resuming another.
    pub fn announce(&self, summary: &mut Summary) {
        if *self != Self::Start {
            summary
                .notices
                .push(format!("resumed from the checkpoint; keys copied before: {}", summary.copied));
        }
    }
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct Temporary {
    pub db: u32,
    pub name: Vec<u8>,
}

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::migrate) struct Counts {
    pub copied: u64,
    split: u64,
    skipped: BTreeMap<String, u64>,
}

const SKIPS: [Reason; 4] = [Reason::Exists, Reason::Expired, Reason::Vanished, Reason::NotHeld];

impl Counts {
    pub fn of(summary: &Summary) -> Self {
        let skipped = SKIPS.iter().map(|reason| (reason.label().to_owned(), summary.skipped.of(reason)));
        Self {
            copied: summary.copied,
            split: summary.split,
            skipped: skipped.filter(|(_, keys)| *keys > 0).collect(),
        }
    }

    pub fn restore(&self, summary: &mut Summary) {
        summary.copied = self.copied;
        summary.split = self.split;
        for reason in SKIPS {
            if let Some(keys) = self.skipped.get(reason.label()) {
                summary.skipped.add(reason, *keys);
            }
        }
    }

    pub fn has_skipped_conflicts(&self) -> bool {
        self.skipped.contains_key(Reason::Exists.label())
    }

    /// Whether they could be counts of real keys, so that adding to them cannot overflow.
    fn are_plausible(&self) -> bool {
        [&self.copied, &self.split].into_iter().chain(self.skipped.values()).all(|keys| *keys < 1 << 56)
    }
}

impl State {
    pub(super) fn new(source: String, selection: String, to_file: bool) -> Self {
        Self {
            snapdict_checkpoint: VERSION,
            source,
            selection,
            to_file,
            destination: BTreeSet::new(),
            position: Position::Start,
            counts: Counts::default(),
            temporary: None,
            spooled_bytes: 0,
            source_marks: Vec::new(),
            destination_marks: BTreeSet::new(),
            has_lost_data: false,
            is_descending: None,
            followed: None,
        }
    }

    /// The marks of a live source. Where none were kept, the position still names its processes.
    pub fn marks_of_source(&self) -> Vec<SourceMark> {
        let (Position::Scan { layout, .. }, []) = (&self.position, &self.source_marks[..]) else {
            return self.source_marks.clone();
        };
        // The source had at least the keys that were copied. Only the sum over its shards counts.
        let mut copied = Some(self.counts.copied);
        let run_ids = layout.split(' ').filter_map(|shard| shard.split_once('@'));
        run_ids
            .map(|(id, _)| SourceMark {
                process: id.to_owned(),
                keys: copied.take(),
                ..SourceMark::default()
            })
            .collect()
    }

    pub(super) fn parse(text: &[u8]) -> Result<Self, String> {
        let json: serde_json::Value = serde_json::from_slice(text).unwrap_or_default();
        match json["snapdict_checkpoint"].as_u64() {
            Some(VERSION) => Self::deserialize(json)
                .ok()
                .filter(|state| state.counts.are_plausible())
                .ok_or_else(|| "the checkpoint is damaged; remove it to start over".to_owned()),
            Some(other) => {
                Err(format!("the checkpoint has version {other}, and this release reads {VERSION}"))
            }
            None => Err("this file is not a checkpoint, so it was left alone".to_owned()),
        }
    }

    pub(super) fn to_json(&self) -> io::Result<Vec<u8>> {
        let mut text = serde_json::to_vec(self)?;
        text.push(b'\n');
        Ok(text)
    }

    pub(super) fn if_same_job(self, job: &Self) -> Result<Self, String> {
        let problem = if self.source != job.source {
            "the source has changed since this checkpoint was written"
        } else if self.selection != job.selection {
            "this checkpoint was written with other filters or databases"
        } else if self.to_file != job.to_file {
            "this checkpoint was written for another kind of destination"
        } else if self.followed.is_some() && job.followed.is_none() {
            "this checkpoint was written by a run that followed its source"
        } else if self.followed.is_none() && job.followed.is_some() {
            "this checkpoint was written by a run that did not follow its source"
        } else {
            return Ok(self);
        };
        Err(format!("{problem}; remove it to start over"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [&str; 2] = [
        r#"{"snapdict_checkpoint":1,"source":"file of 9000 bytes, checksum 00000000000000ff","selection":"db=1 map-db=1:0","to_file":false,"destination":["ab12"],"position":{"at":"file","offset":4182},"counts":{"copied":7,"split":1,"skipped":{"expired":2}},"temporary":{"db":0,"name":[107,255]},"spooled_bytes":0}"#,
        r#"{"snapdict_checkpoint":1,"source":"server","selection":"","to_file":true,"destination":[],"position":{"at":"scan","layout":"cd34@/0","shard":0,"db":3,"cursor":18446744073709551615},"counts":{"copied":0,"split":0,"skipped":{}},"temporary":null,"spooled_bytes":512}"#,
    ];

    #[test]
    fn version_1_is_read_and_written_as_ever() {
        let [load, scan] = SAMPLES.map(|sample| State::parse(sample.as_bytes()).unwrap());
        assert_eq!(load.position, Position::File { offset: 4182 });
        assert_eq!(load.temporary, Some(Temporary { db: 0, name: b"k\xff".to_vec() }));
        let mut summary = Summary::default();
        load.counts.restore(&mut summary);
        assert_eq!((summary.copied, summary.split, summary.skipped.of(&Reason::Expired)), (7, 1, 2));
        assert_eq!(Counts::of(&summary), load.counts);
        assert!(matches!(scan.position, Position::Scan { db: 3, cursor: u64::MAX, .. }));
        assert_eq!(
            [load, scan].map(|state| state.to_json().unwrap()),
            SAMPLES.map(|text| format!("{text}\n").into_bytes())
        );
    }

    #[test]
    fn that_of_a_followed_run_is_read_and_written_as_ever() {
        let sample = r#"{"snapdict_checkpoint":1,"source":"server","selection":"","to_file":false,"destination":["ab12"],"position":{"at":"start"},"counts":{"copied":0,"split":0,"skipped":{}},"temporary":null,"spooled_bytes":0,"destination_marks":["ef56 0 0 0"],"followed":{"source":"redis://old:6379","destination":"redis://new:6379","shards":[{"source":{"process":"cd34","history":"0a1b","offset":9,"keys":500,"flushes":0,"swaps":0},"address":"old:6379","slot":0,"has_log":true,"evictions":2}],"relatives":[{"host":"spare","port":6380,"history":"0a1b"}],"destination_replicas":1,"marks":1000}}"#;
        let state = State::parse(sample.as_bytes()).unwrap();
        assert_eq!(state.to_json().unwrap(), format!("{sample}\n").into_bytes());
        assert_eq!(
            state.followed.map(|followed| (followed.marks, followed.shards[0].source.keys)),
            Some((1000, Some(500)))
        );
    }

    #[test]
    fn other_files_are_told_apart() {
        let problem = |text: &str| State::parse(text.as_bytes()).unwrap_err();
        assert!(problem("REDIS0009").contains("not a checkpoint"));
        assert!(problem(r#"{"snapdict_checkpoint":2}"#).contains("version 2"));
        assert!(problem(r#"{"snapdict_checkpoint":1}"#).contains("damaged"));
        assert!(problem(&SAMPLES[0].replace(":7,", ":18446744073709551615,")).contains("damaged"));
    }
}
