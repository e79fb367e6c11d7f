//! The property that most targets share: what is accepted, written and read again is equal.

use snapdict::rdb::{Error, OwnedValue, Reader, Target};
use snapdict::{LoadOptions, SaveOptions, Store, Timestamp};

use crate::files::data_of_store;

/// Before every deadline, so that nothing is hidden.
pub const DAWN: Timestamp = Timestamp::from_millis(i64::MIN);

pub fn load(bytes: &[u8]) -> Result<Store, Error> {
    LoadOptions::new().clock(DAWN).load(Reader::from_bytes(bytes)?)
}

/// Some target, chosen by the input.
pub fn target_for(input: &[u8]) -> Target {
    let versions = [6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 80];
    format!("rdb-{}", versions[input.len() % versions.len()]).parse().unwrap()
}

/// The data as text, in which NaN equals NaN, without the differences that mean nothing.
pub fn meaning(store: &Store) -> String {
    let long_past = |deadline: &mut Option<Timestamp>| {
        *deadline = deadline.map(|deadline| deadline.max(Timestamp::from_millis(1)))
    };
    let mut data = data_of_store(store);
    for (deadline, value) in data.values_mut() {
        long_past(deadline);
        match value {
            OwnedValue::Hash(fields) => {
                for field in fields.iter_mut() {
                    long_past(&mut field.expires_at);
                }
            }
            OwnedValue::Stream { state, .. } => {
                state.idempotency.producers.retain(|producer| !producer.ids.is_empty());
                // A file spells "never" as -1.
                let consumers = state.groups.iter_mut().flat_map(|group| &mut group.consumers);
                for consumer in consumers {
                    _ = consumer.active_at.take_if(|time| time.as_millis() == -1);
                }
            }
            _ => {}
        }
    }
    format!("{data:?}")
}

/// A save for `target` always loads, and is equal unless it names a loss.
pub fn assert_survives(store: &Store, target: Target) {
    let mut bytes = Vec::new();
    let saved = store.write_to(&mut bytes, SaveOptions::new().target(target).allow_loss(true)).unwrap();
    let again = load(&bytes).unwrap();
    if saved.losses.is_empty() {
        assert_eq!(meaning(&again), meaning(store));
    }
}
