//! `MIGRATE`: restoring keys on another server, and removing each once that has acknowledged it.

use std::io;
use std::time::Duration;

use super::payloads::encode;
use super::prelude::*;
use crate::command::Connection;
use crate::rdb::Target;
use crate::resp::{self, Client, Info};
use crate::text::parse_integer;

pub(super) const COMMANDS: &[Command] = &[Command::write("migrate", -6, migrate).keys(3, 3, 1)];

struct Request<'a> {
    keys: Words<'a>,
    copy: bool,
    replace: bool,
    credentials: Words<'a>,
}

impl<'a> Request<'a> {
    fn parse(words: Words<'a>) -> Outcome<Self> {
        let mut request = Self { keys: &words[3..4], copy: false, replace: false, credentials: &[] };
        let mut options = Options::new(&words[6..]);
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "copy" => request.copy = true,
                "replace" => request.replace = true,
                "auth" => request.credentials = options.rest.split_off(..1).ok_or(SYNTAX)?,
                "auth2" => request.credentials = options.rest.split_off(..2).ok_or(SYNTAX)?,
                "keys" => {
                    require(
                        words[3].is_empty(),
                        "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    )?;
                    request.keys = std::mem::take(&mut options.rest);
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(request)
    }
}

fn migrate(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let request = Request::parse(words)?;
    let timeout = integer(words[5])?;
    let db = integer(words[4])?;
    let keys: Vec<_> = request.keys.iter().copied().filter(|key| context.db().contains(key)).collect();
    if keys.is_empty() {
        return Ok(Reply::status("NOKEY"));
    }
    let mut client = connect(context, words[1], words[2], timeout)?;
    if !request.credentials.is_empty() {
        let auth = request.credentials.iter().fold(resp::Command::new("AUTH"), resp::Command::arg);
        acknowledgement(call(&mut client, &auth)?)?;
    }
    // No key is sent before this is confirmed, or it could land in the wrong database.
    acknowledgement(call(&mut client, &resp::Command::new("SELECT").number(db))?)?;
    let info = Info::from_reply(&call(&mut client, &resp::Command::new("INFO server"))?);
    // Another snapdict reads every format, whichever release it names for the sake of clients.
    let target = info.target().filter(|_| info.get("snapdict_version").is_none());

    let mut transfer =
        Transfer { client, target, replace: request.replace, acknowledged: Vec::new(), first_refusal: None };
    let outcome = transfer.restore_all(context, &keys);
    if !request.copy {
        for name in transfer.acknowledged {
            context.db_mut().remove(name);
        }
    }
    outcome.and(transfer.first_refusal.map_or(Ok(Reply::OK), Err))
}

type Peer = Client<Box<dyn Connection>>;

struct Transfer<'k> {
    client: Peer,
    /// `None` leaves each key to the oldest format that holds it.
    target: Option<Target>,
    replace: bool,
    acknowledged: Vec<&'k [u8]>,
    first_refusal: Option<Refusal>,
}

impl<'k> Transfer<'k> {
    /// Fails only if the connection does. A refused key lets the others go on.
    fn restore_all(&mut self, context: &Context<'_>, keys: &[&'k [u8]]) -> Outcome<()> {
        /// How many keys are sent before their replies are read: few enough for any socket's buffer.
        const BATCH: usize = 64;
        for batch in keys.chunks(BATCH) {
            let mut sent = Vec::new();
            for name in batch {
                match self.restore_command(context, name) {
                    Ok(Some(restore)) => {
                        self.client.send(&restore).map_err(|_| WRITE_FAILED)?;
                        sent.push(*name);
                    }
                    Ok(None) => {}
                    Err(refusal) => _ = self.first_refusal.get_or_insert(refusal),
                }
            }
            self.client.flush().map_err(|_| WRITE_FAILED)?;
            for name in sent {
                match self.client.receive().map_err(|_| READ_FAILED)? {
                    Reply::Error(text) => _ = self.first_refusal.get_or_insert(refusal_by_peer(&text)),
                    reply if reply == Reply::OK => self.acknowledged.push(name),
                    _ => return Err(READ_FAILED),
                }
            }
        }
        Ok(())
    }

    fn restore_command(&self, context: &Context<'_>, name: &[u8]) -> Outcome<Option<resp::Command>> {
        let Some(key) = context.db().entry(name) else { return Ok(None) };
        let target = self.target.unwrap_or_else(|| Target::default().raised_to(key.needs()));
        let payload = encode(context, &key, target, false)?;
        let ttl = key.expires_at().map_or(0, |at| TimeUnit::Millis.express(context, Some(at)).max(1));
        let restore = resp::Command::new("RESTORE").arg(name).number(ttl).arg(payload);
        Ok(Some(if self.replace { restore.arg("REPLACE") } else { restore }))
    }
}

const READ_FAILED: Refusal = Refusal::coded("IOERR error or timeout reading to target instance");
const WRITE_FAILED: Refusal = Refusal::coded("IOERR error or timeout writing to target instance");

fn connect(context: &mut Context<'_>, host: &[u8], port: &[u8], timeout: i64) -> Outcome<Peer> {
    const LONGEST_REPLY: u64 = 1 << 20;
    let timeout = Duration::from_millis(if timeout > 0 { timeout.unsigned_abs() } else { 1000 });
    let port = parse_integer(port).and_then(|port| u16::try_from(port).ok());
    let connected = match (str::from_utf8(host), port) {
        (Ok(host), Some(port)) => context.host.connect(host, port, timeout),
        _ => Err(io::ErrorKind::InvalidInput.into()),
    };
    match connected {
        Ok(connection) => Ok(Client::new(connection, LONGEST_REPLY)),
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Err(Refusal::new(error)),
        Err(_) => Err(Refusal::coded("IOERR error or timeout connecting to the client")),
    }
}

fn call(client: &mut Peer, command: &resp::Command) -> Outcome {
    client.send(command).and_then(|()| client.flush()).map_err(|_| WRITE_FAILED)?;
    client.receive().map_err(|_| READ_FAILED)
}

fn acknowledgement(reply: Reply) -> Outcome<()> {
    match reply {
        Reply::Status(_) => Ok(()),
        Reply::Error(text) => Err(refusal_by_peer(&text)),
        _ => Err(READ_FAILED),
    }
}

fn refusal_by_peer(text: &str) -> Refusal {
    Refusal::new(format_args!("Target instance replied with error: {text}"))
}
