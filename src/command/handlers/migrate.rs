//! `MIGRATE`: restoring keys on another server, and removing each once that has acknowledged it.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

use super::payloads::encode;
use super::prelude::*;
use crate::command::{Connection, Protocol};
use crate::rdb::{Family, Target};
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
    /// How many keys are sent before their replies are read: few enough for any socket's buffer.
    const BATCH: usize = 64;
    let (request, timeout, db) = (Request::parse(words)?, integer(words[5])?, integer(words[4])?);
    let keys: Vec<_> = request.keys.iter().filter(|key| context.db().contains(key)).collect();
    if keys.is_empty() {
        return Ok(Reply::status("NOKEY"));
    }
    let mut peer = Peer::connect(context, words[1], words[2], timeout)?;
    if !request.credentials.is_empty() {
        peer.call(&[&[&b"AUTH"[..]], request.credentials].concat())??;
    }
    // No key is sent before this is confirmed, or it could land in the wrong database.
    peer.call(&[b"SELECT", db.to_string().as_bytes()])??;
    let target = peer.call(&[b"INFO", b"server"])?.ok().and_then(|info| target_of(&info));

    let (mut first_refusal, mut acknowledged) = (None, Vec::new());
    let transfer = keys.chunks(BATCH).try_for_each(|batch| {
        let mut sent = Vec::new();
        for key in batch.iter().filter_map(|key| context.db().entry(key)) {
            let target = target.unwrap_or_else(|| Target::default().raised_to(key.needs()));
            match encode(context, &key, target, false) {
                Ok(payload) => {
                    let ttl = key
                        .expires_at()
                        .map_or(0, |at| TimeUnit::Millis.express(context, Some(at)).max(1))
                        .to_string();
                    let restore: [&[u8]; 5] = [b"RESTORE", key.name(), ttl.as_bytes(), &payload, b"REPLACE"];
                    peer.send(&restore[..4 + usize::from(request.replace)])?;
                    sent.push(key.name().to_vec());
                }
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        sent.into_iter().try_for_each(|name| {
            match peer.receive()? {
                Ok(status) if status == "OK" => acknowledged.push(name),
                Ok(_) => return Err(READ_FAILED),
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
            Ok(())
        })
    });
    acknowledged.iter().filter(|_| !request.copy).for_each(|name| _ = context.db_mut().remove(name));
    transfer.and(first_refusal.map_or(Ok(Reply::OK), Err))
}

/// The release that `INFO` names. `None` leaves each key to the oldest format that holds it.
fn target_of(info: &str) -> Option<Target> {
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
    match (field("snapdict_version:"), field("valkey_version:")) {
        // It reads every format, whichever release it names for the sake of clients.
        (Some(_), _) => None,
        (None, Some(version)) => Target::server_version(Family::Valkey, version),
        (None, None) => Target::server_version(Family::Redis, field("redis_version:")?),
    }
}

const READ_FAILED: Refusal = Refusal::coded("IOERR error or timeout reading to target instance");

/// The other server. The outer result of a call is the link's, and the inner one the command's.
struct Peer(BufReader<Box<dyn Connection>>);

impl Peer {
    const LONGEST_REPLY: u64 = 1 << 20;

    fn connect(context: &mut Context<'_>, host: &[u8], port: &[u8], timeout: i64) -> Outcome<Self> {
        let timeout = Duration::from_millis(if timeout > 0 { timeout.unsigned_abs() } else { 1000 });
        let address =
            str::from_utf8(host).ok().zip(parse_integer(port).and_then(|port| u16::try_from(port).ok()));
        let connected = address
            .ok_or(io::ErrorKind::InvalidInput.into())
            .and_then(|(host, port)| context.host.connect(host, port, timeout));
        connected.map(|link| Self(BufReader::new(link))).map_err(|error| match error.kind() {
            io::ErrorKind::Unsupported => Refusal::new(error),
            _ => Refusal::coded("IOERR error or timeout connecting to the client"),
        })
    }

    fn call(&mut self, words: Words<'_>) -> Outcome<Outcome<String>> {
        self.send(words).and_then(|()| self.receive())
    }

    fn send(&mut self, words: Words<'_>) -> Outcome<()> {
        let mut wire = Vec::new();
        Reply::bulks(words).encode(Protocol::Resp2, &mut wire);
        let written = self.0.get_mut().write_all(&wire).and_then(|()| self.0.get_mut().flush());
        written.map_err(|_| Refusal::coded("IOERR error or timeout writing to target instance"))
    }

    fn receive(&mut self) -> Outcome<Outcome<String>> {
        let (mut input, mut line) = ((&mut self.0).take(Self::LONGEST_REPLY), Vec::new());
        input.read_until(b'\n', &mut line).map_err(|_| READ_FAILED)?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        match line.strip_suffix(b"\r\n") {
            Some([b'+', status @ ..]) => Ok(Ok(text(status))),
            Some([b'-', error @ ..]) => {
                Ok(Err(Refusal::new(format_args!("Target instance replied with error: {}", text(error)))))
            }
            Some([b'$', len @ ..]) => {
                let len = parse_integer(len).filter(|len| (0..Self::LONGEST_REPLY as i64).contains(len));
                let mut body = vec![0; size(len.ok_or(READ_FAILED)?) + 2];
                input.read_exact(&mut body).map_err(|_| READ_FAILED)?;
                Ok(Ok(text(&body)))
            }
            _ => Err(READ_FAILED),
        }
    }
}
