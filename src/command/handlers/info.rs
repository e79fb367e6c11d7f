//! `INFO`, `CONFIG GET` and `TIME`.

use super::catalogue::help;
use super::prelude::*;
use crate::Pattern;

pub(super) const COMMANDS: &[Command] = &[
    Command::plain("info", -1, info),
    Command::plain("time", 1, time),
    Command::container("config"),
    Command::plain("config|get", -3, config),
    Command::plain("config|help", 2, help),
];

/// The release whose replies these are. Clients choose their commands by it.
pub(super) const VALKEY_VERSION: &str = "9.1.0";

const SECTIONS: [&str; 8] =
    ["Server", "Clients", "Memory", "Persistence", "Stats", "Replication", "Cluster", "Keyspace"];

fn info(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let named = |name: &str| words[1..].iter().any(|word| is(word, name));
    let everything = words.len() == 1 || ["all", "default", "everything"].into_iter().any(named);
    let sections = SECTIONS.into_iter().filter(|title| everything || named(title)).map(|title| {
        let section = title.to_ascii_lowercase();
        let mut lines = own_lines(context, &section);
        for (name, value) in context.host.info(&section, context.store) {
            lines.retain(|line| line.split(':').next() != Some(name));
            lines.push(format!("{name}:{value}"));
        }
        lines
            .into_iter()
            .fold(format!("# {title}\r\n"), |text, line| text + &line.replace(['\r', '\n'], " ") + "\r\n")
    });
    Ok(Reply::Text(sections.collect::<Vec<_>>().join("\r\n")))
}

fn own_lines(context: &Context<'_>, section: &str) -> Vec<String> {
    let fixed = |lines: &[&str]| lines.iter().map(|line| (*line).to_owned()).collect();
    match section {
        "server" => fixed(&[
            "redis_version:7.2.4",
            "server_name:valkey",
            &format!("valkey_version:{VALKEY_VERSION}"),
            concat!("snapdict_version:", env!("CARGO_PKG_VERSION")),
            "server_mode:standalone",
            "redis_mode:standalone",
            &format!("arch_bits:{}", usize::BITS),
            &format!("process_id:{}", std::process::id()),
        ]),
        "memory" => {
            let used = context.store.memory_bytes();
            let human = format!("used_memory_human:{:.2}M", used as f64 / f64::from(1 << 20));
            fixed(&[&format!("used_memory:{used}"), &human, "maxmemory:0", "maxmemory_policy:noeviction"])
        }
        "persistence" => fixed(&["loading:0", "aof_enabled:0"]),
        "replication" => fixed(&["role:master", "connected_slaves:0"]),
        "cluster" => fixed(&["cluster_enabled:0"]),
        "keyspace" => (context.store.databases().filter(|(_, db)| !db.is_empty()))
            .map(|(index, db)| {
                // Each stored key that has expired has a deadline, unless it is a hash whose fields did.
                let live = db.len();
                let expiring = db.expiring_len();
                format!(
                    "db{index}:keys={live},expires={},avg_ttl=0",
                    expiring.saturating_sub(db.stored_len() - live)
                )
            })
            .collect(),
        _ => Vec::new(),
    }
}

fn time(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    let millis = context.now_millis();
    Ok(Reply::bulks([millis.div_euclid(1000), millis.rem_euclid(1000) * 1000].map(|part| part.to_string())))
}

fn config(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let databases = context.settings.databases.to_string();
    let from_host = context.host.settings();
    let mut settings = vec![
        ("appendonly", "no"),
        ("cluster-enabled", "no"),
        ("databases", &databases),
        ("hash-max-listpack-entries", "512"),
        ("hash-max-listpack-value", "64"),
        ("list-max-listpack-size", "-2"),
        ("maxmemory", "0"),
        ("maxmemory-policy", "noeviction"),
        ("proto-max-bulk-len", "536870912"),
        ("save", ""),
        ("set-max-intset-entries", "512"),
        ("set-max-listpack-entries", "128"),
        ("set-max-listpack-value", "64"),
        ("timeout", "0"),
        ("zset-max-listpack-entries", "128"),
        ("zset-max-listpack-value", "64"),
    ];
    settings.retain(|(name, _)| from_host.iter().all(|(other, _)| other != name));
    settings.extend(from_host.iter().map(|(name, value)| (*name, &value[..])));
    let patterns: Vec<_> =
        words[2..].iter().map(|word| (word, Pattern::new(word.to_ascii_lowercase()))).collect();
    let wanted = settings.into_iter().filter_map(|(name, value)| {
        let (typed, _) = patterns.iter().find(|(_, pattern)| pattern.matches(name))?;
        // A name that is given in full comes back as it was typed.
        Some((Reply::bulk(if is(typed, name) { typed } else { name.as_bytes() }), Reply::bulk(value)))
    });
    Ok(Reply::Map(wanted.collect()))
}
