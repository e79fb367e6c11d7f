//! What Linux tells about a file in `/proc`. Elsewhere, or without it, these find nothing.

use std::fs;
use std::path::Path;

/// Whether something is mounted at this very path, as a container's file often is.
pub(super) fn is_mount_point(path: &Path) -> bool {
    let (Ok(path), Ok(mounts)) = (path.canonicalize(), fs::read("/proc/self/mountinfo")) else {
        return false;
    };
    lists_mount_point(&mounts, path.as_os_str().as_encoded_bytes())
}

fn lists_mount_point(mounts: &[u8], path: &[u8]) -> bool {
    let mut spelled = Vec::new();
    for byte in path {
        match byte {
            b' ' | b'\t' | b'\n' | b'\\' => spelled.extend(format!("\\{byte:03o}").bytes()),
            _ => spelled.push(*byte),
        }
    }
    mounts.split(|byte| *byte == b'\n').any(|line| line.split(|byte| *byte == b' ').nth(4) == Some(&spelled))
}

/// The name and ID of a Redis or Valkey server that has this file open to write, among the processes that we may look at.
///
/// Servers take no lock, so this is the only way to tell that a log is in use.
pub(crate) fn server_using(path: &Path) -> Option<String> {
    let path = path.canonicalize().ok()?;
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let id: u32 = process.file_name().to_str()?.parse().ok()?;
        // Under a loader, only the command line names the server.
        let names = ["comm", "cmdline"].map(|file| fs::read(process.path().join(file)).unwrap_or_default());
        let names = String::from_utf8_lossy(&names.concat()).into_owned();
        let family = ["valkey", "keydb", "redis"].into_iter().find(|family| names.contains(family))?;
        let mut files = fs::read_dir(process.path().join("fd")).ok()?.flatten();
        let is_written =
            |file: &fs::DirEntry| file.metadata().is_ok_and(|link| !link.permissions().readonly());
        files
            .any(|file| file.path().read_link().is_ok_and(|open| open == path) && is_written(&file))
            .then(|| format!("a {family} server (process {id})"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_is_found_by_its_whole_name() {
        let mounts = b"21 1 254:0 / / rw - ext4 /dev/vda rw\n\
                       33 21 254:0 /srv/a.rdb /my\\040data/dump.rdb rw - ext4 /dev/vda rw\n";
        assert!(lists_mount_point(mounts, b"/my data/dump.rdb"));
        assert!(!lists_mount_point(mounts, b"/my data") && !lists_mount_point(mounts, b"/srv/a.rdb"));
    }
}
