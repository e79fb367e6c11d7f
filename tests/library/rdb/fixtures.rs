//! Files that real servers wrote, against what those servers said was in them.

use serde_json::{Value, json};
use snapdict::Store;
use snapdict::rdb::{Metadata, OwnedValue, Payload, Reader, StreamState};

use crate::files::{Data, data_of_file, data_of_store, saved};
use crate::support::{SERVERS, all_fixtures, all_payloads, expected_contents, fixture};

fn text(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(
        |_| json!({"hex": bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>()}),
        Value::from,
    )
}

fn assert_stream_state(state: &StreamState, reported: &Value) {
    assert_eq!(reported["last-generated-id"], state.last_id.to_string());
    if let Some(added) = reported.get("entries-added") {
        assert_eq!(
            (added, &reported["max-deleted-entry-id"]),
            (&json!(state.entries_added), &json!(state.max_deleted_id.to_string()))
        );
    }
    if let Some(producers) = reported.get("pids-tracked") {
        assert_eq!(
            (producers, &reported["iids-added"]),
            (&json!(state.idempotency.producers.len()), &json!(state.idempotency.ids_added))
        );
    }
    let groups = reported["groups"].as_array().unwrap();
    assert_eq!(state.groups.len(), groups.len());
    for (group, reported) in state.groups.iter().zip(groups) {
        let pending = group.pending.iter().map(|entry| {
            json!([
                entry.id.to_string(),
                text(&group.consumers[entry.consumer.unwrap()].name),
                entry.delivered_at.as_millis(),
                entry.deliveries
            ])
        });
        assert_eq!(reported["pending"], pending.collect::<Value>());
        assert_eq!(
            (&reported["name"], &reported["last-delivered-id"]),
            (&text(&group.name), &json!(group.last_delivered.to_string()))
        );
        assert_eq!(reported["consumers"].as_array().unwrap().len(), group.consumers.len());
    }
}

fn assert_as_reported(value: &OwnedValue, key: &Value) {
    let reported = &key["value"];
    match value {
        OwnedValue::String(bytes) => assert_eq!(*reported, text(bytes)),
        OwnedValue::List(items) | OwnedValue::Set(items) => {
            assert_eq!(*reported, items.iter().map(|item| text(item)).collect::<Value>())
        }
        OwnedValue::SortedSet(members) => {
            let parsed = reported
                .as_array()
                .unwrap()
                .iter()
                .map(|pair| (pair[0].clone(), pair[1].as_str().unwrap().parse::<f64>().unwrap()));
            assert_eq!(
                parsed.collect::<Vec<_>>(),
                members.iter().map(|(member, score)| (text(member), *score)).collect::<Vec<_>>()
            );
        }
        OwnedValue::Hash(fields) => {
            assert_eq!(
                *reported,
                fields.iter().map(|field| json!([text(&field.name), text(&field.value)])).collect::<Value>()
            );
            let deadlines = fields
                .iter()
                .filter_map(|field| Some(json!([text(&field.name), field.expires_at?.as_millis()])));
            assert_eq!(*key.get("field_expiries").unwrap_or(&json!([])), deadlines.collect::<Value>());
        }
        OwnedValue::Stream { entries, state } => {
            let pairs = |fields: &[(Vec<u8>, Vec<u8>)]| {
                fields.iter().map(|(name, value)| json!([text(name), text(value)])).collect::<Value>()
            };
            assert_eq!(
                reported["entries"],
                entries.iter().map(|(id, fields)| json!([id.to_string(), pairs(fields)])).collect::<Value>()
            );
            assert_stream_state(state, reported);
        }
        other => panic!("no fixture holds {other:?}"),
    }
}

fn assert_all_as_reported(data: &Data, server: &str) {
    let reported = expected_contents(server);
    let keys = reported["keys"].as_array().unwrap();
    assert_eq!(data.len(), keys.len(), "{server}");
    for (((db, name), (deadline, value)), key) in data.iter().zip(keys) {
        assert_eq!((&key["db"], &key["key"]), (&json!(db), &text(name)));
        assert_eq!(key["expires_at_ms"].as_i64(), deadline.map(|deadline| deadline.as_millis()));
        assert_as_reported(value, key);
    }
}

#[test]
fn the_reader_and_the_store_see_what_each_server_reported() {
    for server in SERVERS {
        let bytes = std::fs::read(fixture(&format!("{server}.rdb"))).unwrap();
        assert_eq!(Reader::from_bytes(&bytes).unwrap().origin().to_string(), server);
        assert_all_as_reported(&data_of_file(&bytes).unwrap(), server);
        let store = Store::from_bytes(&bytes).unwrap();
        assert_all_as_reported(&data_of_store(&store), server);
        let functions = store.metadata().iter().filter_map(|record| {
            if let Metadata::Function(source) = record { Some(text(source)) } else { None }
        });
        assert_eq!(expected_contents(server)["functions"], functions.collect::<Value>());
    }
}

#[test]
fn a_load_and_a_save_keep_the_data_the_hints_the_metadata_and_the_format() {
    let hints = |store: &Store| {
        store.db(0).iter().map(|key| (key.idle_seconds(), key.frequency())).collect::<Vec<_>>()
    };
    for path in all_fixtures() {
        let bytes = std::fs::read(&path).unwrap();
        let store = Store::open(&path).unwrap();
        let again = saved(&store);
        assert_eq!(data_of_file(&again).unwrap(), data_of_file(&bytes).unwrap(), "{}", path.display());
        assert_eq!(again[..9], bytes[..9]);
        let reloaded = Store::from_bytes(&again).unwrap();
        assert_eq!(
            (reloaded.metadata(), reloaded.default_target()),
            (store.metadata(), store.default_target())
        );
        assert_eq!(hints(&reloaded), hints(&store));
    }
    assert!(hints(&Store::open(fixture("redis-7.4-lfu.rdb")).unwrap()).iter().all(|hint| hint.1.is_some()));
    assert!(hints(&Store::open(fixture("redis-7.4-lru.rdb")).unwrap()).iter().all(|hint| hint.0.is_some()));
}

#[test]
fn each_payload_holds_the_value_that_its_servers_file_does() {
    for path in all_payloads() {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let server = SERVERS.into_iter().find(|server| stem.starts_with(server)).unwrap();
        let reported = expected_contents(server);
        let named = |key: &&Value| {
            key["key"].as_str().is_some_and(|name| name.replace(':', "-") == stem[server.len() + 1..])
        };
        let mut value =
            OwnedValue::collect(&Payload::parse(&std::fs::read(&path).unwrap()).unwrap().value).unwrap();
        value.normalize();
        assert_as_reported(&value, reported["keys"].as_array().unwrap().iter().find(named).unwrap());
    }
}
