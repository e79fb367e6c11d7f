//! The facts about a file as JSON.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::Info;
use crate::Timestamp;
use crate::dataset::json::{document, value_of};
use crate::rdb::Kind;
use crate::text::Escaped;

impl Info {
    /// Writes one JSON object, which is safe on a terminal too.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(&document(&as_json(self)))
    }
}

fn as_json(info: &Info) -> Value {
    let by_name = |kinds: &BTreeMap<Kind, u64>| -> Value {
        kinds.iter().map(|(kind, keys)| (kind.name(), *keys)).collect()
    };
    let databases = info.databases.iter().map(|(db, database)| {
        json!({
            "db": db,
            "keys": database.keys,
            "expiring": database.expiring,
            "expired": database.expired,
            "types": by_name(&database.kinds),
        })
    });
    let modules = info.modules.iter().map(|(id, module)| {
        json!({ "name": id.to_string(), "version": id.version(), "keys": module.keys, "has_state": module.has_state })
    });
    let aux = info.aux.iter().map(|(name, value)| (Escaped(name).to_string(), value_of(value)));
    let mut facts = json!({
        "format": info.format.to_string(),
        "rdb_version": info.format.version(),
        "writer": info.writer().map(|(program, _)| program),
        "writer_version": info.writer().map(|(_, version)| Escaped(version.as_bytes()).to_string()),
        "written_for": info.written_for().map(|target| Escaped(target.as_bytes()).to_string()),
        "saved_at_ms": info.saved_at().map(Timestamp::as_millis),
        "size_bytes": info.size,
        "compression": info.compression.map(|compression| compression.to_string()),
        "used_memory_bytes": info.used_memory(),
        "checksum": info.checksum.map(|checksum| format!("{checksum:016x}")),
        "keys": info.keys(),
        "types": by_name(&info.kinds()),
        "databases": databases.collect::<Value>(),
        "modules": modules.collect::<Value>(),
        "functions": info.functions.iter().map(|name| value_of(name)).collect::<Value>(),
        "aux": aux.collect::<Value>(),
    });
    if let Some(server) = &info.server {
        facts["server"] = json!(server);
        facts["size_bytes"] = Value::Null;
    }
    if let Some(log) = &info.log {
        facts["log"] = json!({
            "files": log.files.iter().map(|path| value_of(path.as_os_str().as_encoded_bytes())).collect::<Value>(),
            "snapshot_bytes": log.snapshot_bytes,
            "commands": log.commands,
            "verified_commands": log.verified_commands,
            "first_time_ms": log.first_time.map(Timestamp::as_millis),
            "last_time_ms": log.last_time.map(Timestamp::as_millis),
        });
    }
    facts
}
