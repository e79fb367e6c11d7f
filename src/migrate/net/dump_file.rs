//! Telling whether a path is the file that a server saves to.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use super::{Remote, ReplyExt};
use crate::migrate::{Error, ErrorKind};

impl Remote {
    /// Fails if `path` is the dump file of a primary, or of the node that we were given, as far as they say.
    pub fn refuse_own_dump(&mut self, path: &Path) -> Result<(), Error> {
        let Some(path) = resolved(path) else { return Ok(()) };
        let mut nodes = self.primaries();
        if !nodes.contains(&0) {
            nodes.push(0);
        }
        for node in nodes {
            let Some(directory) = self.setting(node, "dir")?.map(PathBuf::from) else { continue };
            let Some(name) = self.setting(node, "dbfilename")? else { continue };
            if resolved(&directory.join(name)).as_ref() == Some(&path) && self.is_local(node, &directory)? {
                let message = format!(
                    "the destination is the file that {} saves to and starts from; choose another",
                    self.router.topology.address(node)
                );
                return Err(Error::new(ErrorKind::Usage, message));
            }
        }
        Ok(())
    }

    fn setting(&mut self, node: usize, name: &str) -> Result<Option<String>, Error> {
        let reply = self.ask(node, &format!("CONFIG GET {name}"))?;
        Ok(reply.property(name).and_then(ReplyExt::text).map(str::to_owned))
    }

    /// On another machine the same path is another file, and a good place for the copy.
    fn is_local(&mut self, node: usize, directory: &Path) -> Result<bool, Error> {
        let is_loopback =
            |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if self.router.topology.addresses[node].host().is_none_or(is_loopback) {
            return Ok(true);
        }
        let Some(process) = self.status(node)?.number("process_id") else { return Ok(false) };
        Ok(Path::new(&format!("/proc/{process}/cwd")).read_link().is_ok_and(|own| own == directory))
    }
}

/// The path without links, whether or not the file is there yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    let path = std::path::absolute(path).ok()?;
    path.canonicalize().ok().or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
}
