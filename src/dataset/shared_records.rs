//! Merging what belongs to no key: records, and the format. A server refuses a library or module state twice.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::Conflicts;
use crate::dataset::OnConflict;
use crate::rdb::{Metadata, ModulePhase, Needs, Target};

#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Field(Vec<u8>),
    Script(Vec<u8>),
    Library(Vec<u8>),
    Module(String, ModulePhase),
}

#[derive(Default)]
pub(crate) struct SharedRecords {
    records: Vec<Metadata>,
    places: HashMap<Identity, usize>,
}

impl SharedRecords {
    /// Returns whether it is the first of its name.
    pub(crate) fn add(&mut self, record: Metadata, policy: OnConflict, conflicts: &mut Conflicts) -> bool {
        let identity = match &record {
            // Old servers save each cached script in a field of this one name.
            Metadata::Aux { name, value } if name == b"lua" => Identity::Script(value.clone()),
            Metadata::Aux { name, .. } => Identity::Field(name.clone()),
            Metadata::Function(source) => {
                Identity::Library(record.function_name().unwrap_or(source).to_vec())
            }
            Metadata::ModuleAux { id, phase, .. } => Identity::Module(id.to_string(), *phase),
            Metadata::SizeHint { .. } | Metadata::SlotImport { .. } => return false,
        };
        let taken = match self.places.entry(identity) {
            Entry::Occupied(taken) => taken,
            Entry::Vacant(free) => {
                free.insert(self.records.len());
                self.records.push(record);
                return true;
            }
        };
        let kept = &mut self.records[*taken.get()];
        match taken.key() {
            _ if *kept == record => return false,
            // Fields are no data, and the first file's hash seed is as good as any.
            Identity::Field(_) | Identity::Script(_) => return false,
            Identity::Library(name) => push_new(&mut conflicts.libraries, name),
            Identity::Module(name, _) => push_new(&mut conflicts.modules, name),
        }
        if policy == OnConflict::Replace {
            *kept = record;
        }
        false
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Metadata> {
        self.records.iter()
    }
}

/// The newest of the sources' formats that loses no data, and of equals the first.
pub(crate) fn merged_target(origins: &[Target], needs: Needs) -> Target {
    // Valkey's own format holds what RDB 12 does.
    let age = |target: &&Target| {
        std::cmp::Reverse(if target.format().is_valkey() { 12 } else { target.format().version() })
    };
    let lossless = origins.iter().filter(|origin| needs.are_met_by(origin.format()));
    let newest = lossless.min_by_key(age).or_else(|| origins.iter().min_by_key(age));
    newest.copied().unwrap_or_default().raised_to(needs)
}

fn push_new<T: Clone + PartialEq>(names: &mut Vec<T>, name: &T) {
    if !names.contains(name) {
        names.push(name.clone());
    }
}
