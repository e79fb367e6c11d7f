//! Giving a new file the access rules of the one that it replaces, and never wider ones.

use std::fs::{File, OpenOptions};
use std::io;

use super::step::step;

/// How to make a file. A `private` one is closed to others until it has [its rules](copy).
pub(super) fn new_file(private: bool) -> OpenOptions {
    let mut options = File::options();
    options.write(true).create_new(true);
    #[cfg(unix)]
    if private {
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    options
}

/// Copies the owner, the access control list and the permissions, as far as the system allows.
pub(super) fn copy(from: &File, to: &File) -> io::Result<()> {
    let metadata = from.metadata()?;
    #[cfg_attr(not(unix), expect(unused_mut))]
    let mut permissions = metadata.permissions();
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
        // Only root may give a file away; others can still keep its group.
        fchown(to, Some(metadata.uid()), Some(metadata.gid()))
            .or_else(|_| fchown(to, None, Some(metadata.gid())))
            .ok();
        // With a list, the group's bits are the most that anyone on it gets. Without it they would be the group's.
        if copy_access_list(from, to).is_err() {
            permissions.set_mode(permissions.mode() & !0o070);
        }
    }
    match step("setting the new file's permissions", || to.set_permissions(permissions)) {
        // Some network and FAT file systems have no permissions to set. The file stays private.
        Err(error)
            if matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported) =>
        {
            Ok(())
        }
        other => other,
    }
}

#[cfg(target_os = "linux")]
fn copy_access_list(from: &File, to: &File) -> io::Result<()> {
    use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
    use rustix::io::Errno;

    const NAME: &str = "system.posix_acl_access";
    // No attribute is longer.
    let mut list = vec![0; 64 << 10];
    let len = match fgetxattr(from, NAME, &mut list[..]) {
        // The new file may have got a list from its directory, which the old one did not have.
        Err(Errno::NODATA | Errno::NOTSUP) => {
            return match fremovexattr(to, NAME) {
                Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
                other => Ok(other?),
            };
        }
        other => other?,
    };
    Ok(fsetxattr(to, NAME, &list[..len], XattrFlags::empty())?)
}

#[cfg(all(unix, not(target_os = "linux")))]
fn copy_access_list(_: &File, _: &File) -> io::Result<()> {
    Ok(())
}
