//! What has been read from a live server, as a source.

use std::sync::Arc;

use super::{Place, Source};

/// What a server has said of itself, as the names and values of `AUX` fields.
pub(crate) type ServerFields = Vec<(&'static str, String)>;

pub(super) struct ServerFacts {
    /// Safe to print.
    pub name: String,
    fields: ServerFields,
}

impl Source {
    /// The RDB file that `write` writes, which goes by the `name` of a server. It lies in a temporary file
    /// that no directory lists, so nothing is left of it however the process ends.
    #[cfg(feature = "migrate")]
    pub(crate) fn of_server<T>(
        name: &str,
        write: impl FnOnce(&mut std::fs::File) -> Result<T, crate::rdb::Error>,
    ) -> Result<(Self, T), crate::rdb::Error> {
        let (spool, result) = super::Spool::written(name, write)?;
        let place = Place::Server(Arc::new(ServerFacts { name: name.to_owned(), fields: Vec::new() }));
        Ok((Self { spool: Some(spool), nature: super::Nature::Snapshot, ..Self::at(place) }, result))
    }

    /// The same data of a server, with the `fields` to show in place of those of its temporary file.
    #[cfg_attr(not(feature = "migrate"), expect(dead_code, reason = "only migrating reads servers"))]
    pub(crate) fn described_by(self, fields: ServerFields) -> Self {
        Self { place: Place::Server(Arc::new(ServerFacts { name: self.to_string(), fields })), ..self }
    }

    /// `None` unless it has been read from a server.
    pub(crate) fn server_fields(&self) -> Option<&ServerFields> {
        if let Place::Server(facts) = &self.place { Some(&facts.fields) } else { None }
    }
}
