//! Fills a server with every type, in each encoding that its release has.

mod streams;
mod values;

use redis::Connection;

use super::{Release, Server, call};

/// Every expiry in the data is this time or a little later.
pub const YEAR_2100_MS: i64 = 4_102_444_800_000;

/// Servers disagree about how a listpack ends an entry that holds this many bytes.
const BOUNDARY_LENGTH: usize = 16_378;

/// What [`populate`] writes. It always leaves out what the server itself cannot hold.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Dataset {
    other_databases: bool,
    field_expiry: bool,
    functions: bool,
    idmp: bool,
    boundary_values: bool,
}

impl Dataset {
    /// Everything, in databases 0, 1 and 15.
    pub fn full() -> Self {
        Self { other_databases: true, field_expiry: true, functions: true, idmp: true, boundary_values: true }
    }

    pub fn database_0_only(mut self) -> Self {
        self.other_databases = false;
        self
    }

    /// Leaves out what `target` cannot hold. Calls add up.
    pub fn lossless_for(mut self, target: Release) -> Self {
        self.field_expiry &= target.has_field_expiry();
        self.functions &= target.has_functions();
        self.idmp &= target.has_idmp();
        self
    }

    /// Leaves out the 16,378-byte values, which keep Valkey 9.1 from loading others' files as is.
    pub fn without_boundary_values(mut self) -> Self {
        self.boundary_values = false;
        self
    }
}

/// Writes the same data on every run, but for the times at which stream consumers were last seen.
pub fn populate(server: &Server, dataset: Dataset) {
    let dataset = dataset.lossless_for(server.release());
    let connection = &mut server.connection();
    values::strings(connection);
    values::lists(connection, server.release());
    values::sets(connection);
    values::sorted_sets(connection);
    values::hashes(connection, "hash");
    streams::entries(connection);
    streams::groups(connection);
    for (offset, key) in (1..).zip(["string:expiring", "list:large", "set:small", "hash:small"]) {
        call!(*connection, "PEXPIREAT", key, YEAR_2100_MS + offset);
    }
    if dataset.field_expiry {
        values::field_expiries(connection);
    }
    if dataset.idmp {
        streams::idempotent_producers(connection);
    }
    if dataset.functions {
        functions(connection);
    }
    if dataset.boundary_values {
        boundary_values(connection);
    }
    if dataset.other_databases {
        other_databases(connection);
    }
}

/// Writes `module:json` and `module:bloom`. The server needs the JSON and Bloom modules.
pub fn populate_modules(server: &Server) {
    server.run(r#"JSON.SET module:json $ {"name":"widget","sizes":[1,2.5,null],"sold":true}"#);
    server.run("BF.MADD module:bloom red green blue");
}

/// Bytes that do not compress.
fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(length as u64);
    (0..length).map(|_| random.u8(..)).collect()
}

fn functions(connection: &mut Connection) {
    for name in ["first", "second"] {
        let source =
            format!("#!lua name={name}\nredis.register_function('{name}', function() return '{name}' end)");
        call!(*connection, "FUNCTION", "LOAD", source);
    }
}

fn boundary_values(connection: &mut Connection) {
    // The default limits would keep so long a value out of a list's or a hash's listpack.
    let limits = [("list-max-ziplist-size", -5), ("hash-max-ziplist-value", 20_000)];
    let previous = limits.map(|(setting, limit)| {
        let previous = call!(*connection, "CONFIG", "GET", setting => Vec<String>);
        call!(*connection, "CONFIG", "SET", setting, limit);
        previous
    });
    let value = noise(BOUNDARY_LENGTH);
    call!(*connection, "RPUSH", "list:boundary", "before", value, "after");
    call!(*connection, "HSET", "hash:boundary", "long", value, "after", 1);
    call!(*connection, "XADD", "stream:boundary", "1-1", "long", value, "after", 1);
    for setting_and_value in previous {
        call!(*connection, "CONFIG", "SET", setting_and_value);
    }
}

fn other_databases(connection: &mut Connection) {
    for db in [1, 15] {
        call!(*connection, "SELECT", db);
        call!(*connection, "SET", "string:short", format!("in database {db}"));
        call!(*connection, "RPUSH", format!("only-in:{db}"), "a", "b");
        call!(*connection, "PEXPIREAT", format!("only-in:{db}"), YEAR_2100_MS + db);
    }
}
