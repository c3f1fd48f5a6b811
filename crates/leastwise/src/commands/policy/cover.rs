//! The smallest limit that covers the values which were used.

use std::collections::BTreeSet;

use leastwise_policy::Kind;

/// Past this many, paths give way to their folders.
const MOST_PATHS: usize = 32;
const MOST_VALUES: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cover {
    pub values: BTreeSet<String>,
    /// Whether something was used that no limit could hold, or that the log didn't keep.
    pub has_gaps: bool,
}

impl Cover {
    pub fn add(&mut self, kind: Kind, used: &str) {
        let Ok(value) = kind.read(used) else { return self.has_gaps = true };
        let limit = match kind {
            Kind::Host => value.trim_end_matches(":443").trim_end_matches(":80"),
            Kind::Command => {
                let mut words = value.split(' ');
                let (program, next) =
                    (words.next().unwrap_or_default(), words.next().unwrap_or_default());
                let is_subcommand =
                    next.starts_with(char::is_alphabetic) && !next.contains(['/', '.', '=']);
                &value[..program.len() + if is_subcommand { 1 + next.len() } else { 0 }]
            }
            _ => &value,
        };
        self.insert(kind, limit);
        while kind == Kind::Path && self.values.len() > MOST_PATHS {
            self.climb();
        }
    }

    fn insert(&mut self, kind: Kind, limit: &str) {
        if self.values.contains(limit) || self.values.iter().any(|wider| kind.covers(wider, limit))
        {
            return;
        }
        self.values.retain(|narrower| !kind.covers(limit, narrower));
        match self.values.len() < MOST_VALUES {
            true => drop(self.values.insert(limit.to_owned())),
            false => self.has_gaps = true,
        }
    }

    /// Replaces the paths in the deepest folder that holds several of them with that folder.
    fn climb(&mut self) {
        let folders = self
            .values
            .iter()
            .flat_map(|path| path.match_indices('/').map(|(end, _)| &path[..end.max(1)]));
        let holds_several = |folder: &&str| {
            self.values.iter().filter(|path| Kind::Path.covers(folder, path)).nth(1).is_some()
        };
        let deepest = folders
            .filter(holds_several)
            .max_by_key(|folder| (folder.matches('/').count(), folder.len()));
        let deepest = deepest.unwrap_or("/").to_owned();
        self.insert(Kind::Path, &deepest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cover(kind: Kind, used: impl IntoIterator<Item = String>) -> Vec<String> {
        let mut cover = Cover::default();
        used.into_iter().for_each(|value| cover.add(kind, &value));
        cover.values.into_iter().collect()
    }

    #[test]
    fn many_paths_become_their_folder_and_a_lone_one_stays() {
        let many = (0..100).map(|n| format!("/srv/site/src/{}/{n}.rs", n % 40));
        assert_eq!(
            cover(Kind::Path, many.chain(["/srv/notes/a.md".into()])),
            ["/srv/notes/a.md", "/srv/site/src"]
        );
    }

    #[test]
    fn a_command_keeps_its_program_and_subcommand() {
        let used = ["git status -s", "git  log", "ls -la", "cat a.txt", "ls src"].map(String::from);
        assert_eq!(cover(Kind::Command, used), ["cat", "git log", "git status", "ls"]);
    }
}
