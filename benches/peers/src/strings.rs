//! GET and SET among two million keys, in random order.

use hashbrown::HashMap;
use snapdict::Store;

use crate::{Result, agree, kevy_in_memory, report, time_each};

const KEYS: usize = 2_000_000;
const ROUNDS: usize = 3;
const BATCH: usize = 100;
const VALUE: &[u8] = &[b'v'; 32];
const CASE: &str = "2M keys";

/// In place, so that going through them costs the measured loop no wait for memory.
type Name = [u8; 12];

fn name(id: usize) -> Result<Name> {
    Ok(format!("user:{id:07}").as_bytes().try_into()?)
}

fn last_byte(value: Option<&[u8]>) -> usize {
    value.and_then(<[u8]>::last).map_or(0, |byte| (*byte).into())
}

pub fn run() -> Result<()> {
    let mut names = (0..KEYS).map(name).collect::<Result<Vec<_>>>()?;
    let mut ours = Store::new();
    let kevy = kevy_in_memory()?;
    let mut map = HashMap::<Vec<u8>, Vec<u8>>::new();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..=ROUNDS {
        random.shuffle(&mut names);
        let our_set = time_each(&names, |name| {
            ours.db_mut(0).insert(name, VALUE);
            Ok(0)
        })?;
        let kevy_set = time_each(&names, |name| Ok(kevy.set(name, VALUE).map(|_| 0)?))?;
        let map_set =
            time_each(&names, |name| Ok(map.entry_ref(&name[..]).insert(VALUE.to_vec()).get().len()))?;
        // The first round fills them.
        if round == 0 {
            continue;
        }

        random.shuffle(&mut names);
        let our_get = time_each(&names, |name| Ok(last_byte(ours.db(0).get(name)?)))?;
        let kevy_get = time_each(&names, |name| Ok(kevy.get_with(name, last_byte)?))?;
        let map_get = time_each(&names, |name| Ok(last_byte(map.get(&name[..]).map(Vec::as_slice))))?;
        let batches = names.as_chunks::<BATCH>().0;
        let (batch_time, batch_sum) =
            time_each(batches, |batch| Ok(ours.db(0).get_many(batch)?.into_iter().map(last_byte).sum()))?;
        agree("GET", &[our_get.1, kevy_get.1, map_get.1, batch_sum])?;

        let rows = [
            ("SET", our_set.0, kevy_set.0, map_set.0),
            ("GET", our_get.0, kevy_get.0, map_get.0),
            ("GET, 100 at a time", batch_time / BATCH as f64, kevy_get.0, map_get.0),
        ];
        for (job, our_time, kevy_time, map_time) in rows {
            for (peer, time) in [("kevy-embedded", kevy_time), ("hashbrown", map_time)] {
                let case = format!("{CASE}, beside {peer}");
                report(job, "ns", &case, "snapdict", our_time);
                report(job, "ns", &case, peer, time);
            }
        }
    }
    Ok(())
}
