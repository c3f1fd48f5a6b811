//! Where a path on this machine really leads.

use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use unicode_normalization::UnicodeNormalization;

const MOST_LINKS: usize = 40;

/// The absolute `path` with every symbolic link followed. `None` if that can't be told.
///
/// Unlike `canonicalize`, it takes a path that doesn't exist yet, and follows a dangling link:
/// writing to one creates its target.
pub fn resolve(path: &str) -> Option<String> {
    let mut resolved = PathBuf::from("/");
    walk(&mut resolved, Path::new(path), &mut 0)?;
    resolved.into_os_string().into_string().ok()
}

fn walk(resolved: &mut PathBuf, path: &Path, links: &mut usize) -> Option<()> {
    for component in path.components() {
        match component {
            Component::RootDir => *resolved = "/".into(),
            Component::ParentDir => drop(resolved.pop()),
            Component::CurDir | Component::Prefix(_) => {}
            Component::Normal(name) => {
                let next = resolved.join(as_on_disk(resolved, name.to_str()?));
                match fs::read_link(&next) {
                    // A link in /proc leads somewhere else for each process that follows it.
                    Ok(_) if *links == MOST_LINKS || next.starts_with("/proc") => return None,
                    Ok(target) => {
                        *links += 1;
                        walk(resolved, &target, links)?;
                    }
                    Err(error) => match error.kind() {
                        ErrorKind::InvalidInput
                        | ErrorKind::NotFound
                        | ErrorKind::NotADirectory => {
                            *resolved = next;
                        }
                        _ => return None,
                    },
                }
            }
        }
    }
    Some(())
}

/// Where `name` doesn't exist, some servers take an entry that spells the same letters in another
/// Unicode form. That entry could be a link.
fn as_on_disk(folder: &Path, name: &str) -> OsString {
    // These are the only ASCII characters that have another form.
    let has_other_forms = name.contains(|c: char| !c.is_ascii() || "K;`".contains(c));
    let twin = || {
        let mut names = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.file_name());
        names.find(|other| other.to_str().is_some_and(|other| other.nfc().eq(name.nfc())))
    };
    let missing = has_other_forms && folder.join(name).symlink_metadata().is_err();
    missing.then(twin).flatten().unwrap_or_else(|| name.into())
}
