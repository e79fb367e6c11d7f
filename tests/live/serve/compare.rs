//! Sending one command to both servers, and deciding whether their replies agree.

use crate::support::wire::{Client, Frame};

pub use super::workload::{Words, name};

pub struct Both {
    pub ours: Client,
    pub theirs: Client,
    /// The commands that an open transaction has taken.
    queued: Vec<Words>,
}

impl Both {
    pub fn new(ours: Client, theirs: Client) -> Self {
        Self { ours, theirs, queued: Vec::new() }
    }

    /// Gives Valkey's reply, or a description of the difference.
    pub fn call(&mut self, words: &Words) -> Result<Frame, String> {
        self.ours.send(words);
        let (theirs, ours) = (self.theirs.call(words), self.ours.read());
        let queued = if theirs.mark == '+' && theirs.string() == "QUEUED" {
            self.queued.push(words.clone());
            Vec::new()
        } else if name(words, 0) == "exec" || (name(words, 0) == "discard" && theirs.mark == '+') {
            std::mem::take(&mut self.queued)
        } else {
            Vec::new()
        };
        let difference = |words: &Words, ours: &Frame, theirs: &Frame| {
            let line: Vec<_> =
                words.iter().map(|word| format!("\"{:.40}\"", word.escape_ascii().to_string())).collect();
            if agree(words, ours.clone(), theirs.clone()) {
                return None;
            }
            let (left, right) = (format!("{ours:?}"), format!("{theirs:?}"));
            let from = left.bytes().zip(right.bytes()).take_while(|(a, b)| a == b).count().saturating_sub(80);
            Some(format!(
                "{:.300}\n  snapdict: {:.300}\n  valkey:   {:.300}",
                line.join(" "),
                &left[from..],
                &right[from..]
            ))
        };
        let found =
            if !queued.is_empty() && ours.items.len() == queued.len() && theirs.items.len() == queued.len() {
                (0..queued.len()).find_map(|at| difference(&queued[at], &ours.items[at], &theirs.items[at]))
            } else {
                difference(words, &ours, &theirs)
            };
        found.map_or(Ok(theirs), Err)
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> Frame {
        self.call(&snapdict::command::split_line(line.as_bytes()).unwrap())
            .unwrap_or_else(|found| panic!("{found}"))
    }
}

fn sort(frame: &mut Frame, width: usize) {
    let mut groups: Vec<_> = frame.items.chunks(width).map(<[_]>::to_vec).collect();
    groups.sort();
    frame.items = groups.concat();
}

/// Valkey's `ZSCAN` spells a score in one of two ways, by the set's encoding.
fn respell(score: &mut Frame) {
    score.text = Some((score.string().parse::<f64>().unwrap() + 0.0).to_string().into());
}

/// Valkey keeps the sign of a zero only in a large set, and may spell a long score with more digits than it needs.
fn respell_odd_scores(frame: &mut Frame) {
    let text = frame.string();
    if (text == "-0" || text.len() >= 10) && frame.mark != ':' && text.parse::<f64>().is_ok() {
        respell(frame);
    }
    for item in &mut frame.items {
        respell_odd_scores(item);
    }
}

fn has_doubles(frame: &Frame) -> bool {
    frame.mark == ',' || frame.items.iter().any(has_doubles)
}

/// Keeps the types and counts, and forgets the values.
fn blank(frame: &mut Frame) {
    if let Some(text) = &mut frame.text {
        text.clear();
    }
    for item in &mut frame.items {
        blank(item);
    }
}

/// Whether two replies are equal but for integers that are within `slack` of each other.
fn near(ours: &Frame, theirs: &Frame, slack: u64) -> bool {
    match (ours.mark, theirs.mark, ours.string().parse::<i64>(), theirs.string().parse::<i64>()) {
        (':', ':', Ok(one @ 0..), Ok(other @ 0..)) => one.abs_diff(other) <= slack,
        _ => {
            (ours.mark, &ours.text) == (theirs.mark, &theirs.text)
                && ours.items.iter().zip(&theirs.items).all(|(ours, theirs)| near(ours, theirs, slack))
        }
    }
}

/// Times since the epoch lose their last digits, which the moment between the two replies decides.
fn coarsen_times(frame: &mut Frame, now: i64) {
    if let (':', Ok(time @ 1_000_000_000_000..)) = (frame.mark, frame.string().parse::<i64>()) {
        frame.text = Some(((now - time) / 1_000_000).to_string().into());
    }
    for item in &mut frame.items {
        coarsen_times(item, now);
    }
}

/// The same for a number of milliseconds since some time.
fn coarsen_age(frame: &mut Frame) {
    if let (':', Ok(age @ 0..)) = (frame.mark, frame.string().parse::<i64>()) {
        frame.text = Some(
            if age < 1_000_000_000_000 { (age / 1_000_000).to_string() } else { "decades".into() }.into(),
        );
    }
}

/// Equal apart from order where there is none, cursors, times, and what is left to chance.
fn agree(words: &Words, mut ours: Frame, mut theirs: Frame) -> bool {
    // Which of two taken names is reported depends on the order of a table.
    if [&ours, &theirs].iter().all(|frame| frame.mark == '-' && frame.string().starts_with("ERR Function ")) {
        return ours.string().replace('2', "") == theirs.string().replace('2', "");
    }
    // An error that quotes bytes which are not UTF-8 has them replaced.
    if ours.mark == '-' || theirs.mark == '-' {
        return (ours.mark, ours.string()) == (theirs.mark, theirs.string());
    }
    let has = |option: &str| (1..words.len()).any(|at| name(words, at) == option);
    let (command, subcommand) = (name(words, 0), name(words, 1));
    let now = snapdict::Timestamp::now().as_millis();
    for frame in [&mut ours, &mut theirs] {
        if command.starts_with('z') || (command.starts_with("geo") && has_doubles(frame)) {
            respell_odd_scores(frame);
        }
        match command.as_str() {
            _ if frame.mark == '+' => {}
            "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "spop" | "hkeys" | "hvals" => {
                sort(frame, 1)
            }
            "function" if subcommand == "dump" => blank(frame),
            "function" if subcommand == "list" => {
                for library in &mut frame.items {
                    sort(&mut library.items[5], 1);
                }
                sort(frame, 1);
            }
            "hgetall" | "config" => sort(frame, 2),
            "scan" | "sscan" | "hscan" | "zscan" if frame.items.len() == 2 => {
                let single = matches!(&command[..], "scan" | "sscan") || has("novalues") || has("noscores");
                if command == "zscan" && !single {
                    for score in frame.items[1].items.iter_mut().skip(1).step_by(2) {
                        respell(score);
                    }
                }
                sort(&mut frame.items[1], if single { 1 } else { 2 });
            }
            "randomkey" | "srandmember" | "hrandfield" | "zrandmember" | "dump" | "memory" | "time"
            | "lastsave" => blank(frame),
            "xinfo" if subcommand == "stream" => {
                for item in frame.items.iter_mut().skip(2).take(4) {
                    blank(item);
                }
                coarsen_times(frame, now);
            }
            "xinfo" if subcommand == "consumers" => {
                for item in frame.items.iter_mut().flat_map(|consumer| consumer.items.iter_mut().skip(4)) {
                    coarsen_age(item);
                }
            }
            "xpending" if words.len() > 3 => {
                for row in &mut frame.items {
                    coarsen_age(&mut row.items[2]);
                }
            }
            _ => {}
        }
    }
    match command.as_str() {
        "ttl" | "httl" | "expiretime" | "hexpiretime" => near(&ours, &theirs, 30),
        "pttl" | "hpttl" | "pexpiretime" | "hpexpiretime" => near(&ours, &theirs, 30_000),
        "object" if subcommand == "idletime" => near(&ours, &theirs, 300),
        _ => ours == theirs,
    }
}
