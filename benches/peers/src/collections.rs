//! One call at a time on 1,000 small collections, chosen at random.

use snapdict::Store;

use crate::{Result, agree, kevy_in_memory, report, time_each};

const KEYS: usize = 1000;
const CALLS: usize = 400_000;
const ROUNDS: usize = 3;
const VALUE: &[u8] = b"a value of 16 B.";

/// A key, and the name of one of its elements.
type Call<'a> = (&'a [u8], &'a [u8]);

struct Job {
    name: &'static str,
    /// Adds an element.
    fill: Operation,
    timed: Operation,
}

#[derive(Clone, Copy)]
enum Operation {
    SetField,
    GetField,
    IncrementField,
    AddMember,
    AddAndRemoveMember,
    IncrementScore,
    Push,
    PushAndPop,
}

const JOBS: [Job; 7] = [
    Job { name: "HSET", fill: Operation::SetField, timed: Operation::SetField },
    Job { name: "HGET", fill: Operation::SetField, timed: Operation::GetField },
    Job { name: "HINCRBY", fill: Operation::IncrementField, timed: Operation::IncrementField },
    Job { name: "SADD of a member", fill: Operation::AddMember, timed: Operation::AddMember },
    Job {
        name: "SADD of a new one, then SREM",
        fill: Operation::AddMember,
        timed: Operation::AddAndRemoveMember,
    },
    Job { name: "ZINCRBY", fill: Operation::IncrementScore, timed: Operation::IncrementScore },
    Job { name: "RPUSH, then LPOP", fill: Operation::Push, timed: Operation::PushAndPop },
];

fn snapdict(store: &mut Store, operation: Operation, (key, name): Call<'_>) -> Result<usize> {
    Ok(match operation {
        Operation::SetField => store.db_mut(0).hash_mut(key)?.insert(name, VALUE).into(),
        Operation::GetField => store.db(0).hash(key)?.get(name).map_or(0, |value| value[0].into()),
        Operation::IncrementField => store.db_mut(0).hash_mut(key)?.increment(name, 1)? as usize,
        Operation::AddMember => store.db_mut(0).set_mut(key)?.insert(name).into(),
        Operation::AddAndRemoveMember => {
            let added = store.db_mut(0).set_mut(key)?.insert(&name[1..]);
            usize::from(added) + usize::from(store.db_mut(0).set_mut(key)?.remove(&name[1..]))
        }
        Operation::IncrementScore => store.db_mut(0).sorted_set_mut(key)?.increment(name, 1.0)? as usize,
        Operation::Push => {
            store.db_mut(0).list_mut(key)?.push_back(name);
            0
        }
        Operation::PushAndPop => {
            store.db_mut(0).list_mut(key)?.push_back(name);
            store.db_mut(0).list_mut(key)?.pop_front().map_or(0, |element| element.len())
        }
    })
}

fn kevy(store: &kevy_embedded::Store, operation: Operation, (key, name): Call<'_>) -> Result<usize> {
    Ok(match operation {
        Operation::SetField => store.hset(key, &[(name, VALUE)])?,
        Operation::GetField => store.hget(key, name)?.map_or(0, |value| value[0].into()),
        Operation::IncrementField => store.hincrby(key, name, 1)? as usize,
        Operation::AddMember => store.sadd(key, &[name])?,
        Operation::AddAndRemoveMember => store.sadd(key, &[&name[1..]])? + store.srem(key, &[&name[1..]])?,
        Operation::IncrementScore => store.zincrby(key, 1.0, name)? as usize,
        Operation::Push => store.rpush(key, &[name]).map(|_| 0)?,
        Operation::PushAndPop => {
            store.rpush(key, &[name])?;
            store.lpop(key, 1)?.first().map_or(0, Vec::len)
        }
    })
}

pub fn run() -> Result<()> {
    let keys: Vec<_> = (0..KEYS).map(|id| format!("user:{id}").into_bytes()).collect();
    for elements in [10, 100] {
        let case = format!("{elements} elements");
        let names: Vec<_> = (0..elements).map(|id| format!("field:{id}").into_bytes()).collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut pick = || (&keys[random.usize(..KEYS)][..], &names[random.usize(..elements)][..]);
        let calls: Vec<Call<'_>> = std::iter::repeat_with(&mut pick).take(CALLS).collect();
        for job in &JOBS {
            let mut ours = Store::new();
            let theirs = kevy_in_memory()?;
            for key in &keys {
                for name in &names {
                    snapdict(&mut ours, job.fill, (key, name))?;
                    kevy(&theirs, job.fill, (key, name))?;
                }
            }
            for _ in 0..ROUNDS {
                let (our_time, our_sum) = time_each(&calls, |call| snapdict(&mut ours, job.timed, *call))?;
                let (their_time, their_sum) = time_each(&calls, |call| kevy(&theirs, job.timed, *call))?;
                agree(job.name, &[our_sum, their_sum])?;
                report(job.name, "ns", &case, "snapdict", our_time);
                report(job.name, "ns", &case, "kevy-embedded", their_time);
            }
        }
    }
    Ok(())
}
