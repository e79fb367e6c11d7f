//! That each effect can be taken back, and that its commands take the same step.

use std::cell::RefCell;
use std::collections::HashSet;
use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use fastrand::Rng;

use super::effect::StreamEffect;
use super::undo::StreamUndo;
use super::{Claim, References, Stream, StreamMut, Threshold};
use crate::command::{Engine, Session};
use crate::rdb::{StreamId, StreamState};
use crate::store::record::StreamData;
use crate::{ManualClock, Store, Timestamp};

struct Step {
    before: StreamData,
    after: StreamData,
    undo: StreamUndo,
    commands: Vec<Vec<Vec<u8>>>,
}

thread_local! {
    static STEPS: RefCell<Option<Vec<Step>>> = const { RefCell::new(None) };
}

pub(super) fn observe(effect: &StreamEffect<'_>, data: &StreamData) {
    STEPS.with_borrow_mut(|steps| {
        let Some(steps) = steps else { return };
        let mut commands = Vec::new();
        effect.commands(b"s", data, |words| commands.push(words.iter().map(|word| word.to_vec()).collect()));
        let mut after = data.clone();
        effect.apply(&mut after);
        steps.push(Step { before: data.clone(), after, undo: effect.inverse(data), commands });
    });
}

fn write_at_random(stream: &mut StreamMut<'_>, random: &mut Rng) {
    let group = ["g", "h"][random.usize(..2)];
    let consumer = ["a", "b", "c", "d"][random.usize(..4)];
    let id = StreamId::new(stream.state().last_id.millis.saturating_sub(random.u64(..30)), 0);
    let count = random.usize(..6);
    let claim = Claim::new()
        .force(random.bool())
        .uncounted(random.bool())
        .min_idle(Duration::from_millis(random.u64(..9)));
    // Refusals are part of the workload.
    match random.u8(..24) {
        0 => _ = stream.remove(id),
        1 => _ = stream.trim(random.usize(..60)),
        2 => _ = stream.trim_with(Threshold::MinId(id), 3, References::Remove),
        3 => {
            _ = stream.set_counters(id, Some(random.u64(..900)), random.bool().then_some(StreamId::new(1, 0)))
        }
        4 | 5 => _ = stream.create_group(group, id),
        6 if count == 0 => _ = stream.remove_group(group),
        7 => _ = stream.seek_group(group, id, random.bool().then_some(count as u64)),
        8 => _ = stream.create_consumer(group, consumer),
        9 => _ = stream.remove_consumer(group, consumer),
        10..13 => _ = stream.deliver(group.as_bytes(), consumer.as_bytes(), count, random.u8(..4) > 0),
        13 => _ = stream.read_pending(group, consumer, id, count),
        14 => _ = stream.acknowledge(group, id),
        15 => _ = stream.claim(group, consumer, [id, id], claim),
        16 => _ = stream.claim_from(group, consumer, id, count, claim),
        _ => _ = stream.append([("field", "x".repeat(random.usize(..300)))]),
    }
}

/// The steps of a seeded workload, and the store that they leave.
fn workload(seed: u64) -> (Vec<Step>, Store) {
    let mut random = Rng::with_seed(seed);
    let clock = ManualClock::new(Timestamp::from_millis(100));
    let mut store = Store::new();
    store.set_clock(clock.clone());
    STEPS.set(Some(Vec::new()));
    store.db_mut(0).stream_mut("s").unwrap().set_last_id(StreamId::new(seed % 2, 0)).unwrap();
    for _ in 0..400 {
        clock.advance(Duration::from_millis(1));
        write_at_random(&mut store.db_mut(0).stream_mut("s").unwrap(), &mut random);
    }
    (STEPS.take().unwrap(), store)
}

fn contents(stream: Stream<'_>) -> (Vec<(StreamId, &[u8])>, StreamState) {
    (stream.iter().map(|(id, fields)| (id, fields.0)).collect(), stream.state().clone())
}

#[test]
fn the_inverses_restore_every_earlier_state() {
    let mut kinds: HashSet<Discriminant<StreamUndo>> = HashSet::new();
    for seed in 0..8 {
        let (steps, store) = workload(seed);
        let mut data = steps.last().unwrap().after.clone();
        assert_eq!(contents(Stream::new(Some(&data))), contents(store.db(0).stream("s").unwrap()));
        for step in steps.into_iter().rev() {
            kinds.insert(discriminant(&step.undo));
            step.undo.apply(&mut data);
            assert_eq!(
                contents(Stream::new(Some(&data))),
                contents(Stream::new(Some(&step.before))),
                "seed {seed}"
            );
        }
    }
    assert_eq!(kinds.len(), 11, "the workload must reach every kind of step");
}

/// The engine stands in for a server here. The live tests hold it to Valkey's replies and state.
#[test]
fn the_commands_take_the_same_steps() {
    fn without_consumer_times(stream: Stream<'_>) -> (Vec<(StreamId, &[u8])>, StreamState) {
        let (entries, mut state) = contents(stream);
        for consumer in state.groups.iter_mut().flat_map(|group| &mut group.consumers) {
            consumer.seen_at = Timestamp::default();
            consumer.active_at = None;
        }
        (entries, state)
    }
    for seed in 0..8 {
        let mut engine = Engine::new(Store::new());
        let mut session = Session::new();
        for step in workload(seed).0 {
            for words in &step.commands {
                let reply = engine.execute(&mut session, words);
                assert!(!reply.has_error(), "seed {seed}: {reply:?}");
            }
            assert!(engine.store().db(0).contains("s"));
            let replayed = without_consumer_times(engine.store().db(0).stream("s").unwrap());
            assert_eq!(replayed, without_consumer_times(Stream::new(Some(&step.after))), "seed {seed}");
        }
    }
}
