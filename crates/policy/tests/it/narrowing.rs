//! Narrowing a grant or a ceiling never allows more, and never asks for less approval.

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select, subsequence};

use crate::*;

const SCOPES: [&str; 4] = ["look", "read", "write", "all"];
const TOOLS: [&str; 4] = ["list", "read_file", "write_file", "other"];
const KEYS: [&str; 3] = ["folder", "folder.read", "folder.write"];

fn server(ceilings: &[Value]) -> Arc<ServerPolicy> {
    let named: serde_json::Map<_, _> = ceilings
        .iter()
        .enumerate()
        .map(|(n, ceiling)| (format!("c{n}"), ceiling.clone()))
        .collect();
    policy(&json!({
        "scopes": {
            "look": { "tools": "list" },
            "read": { "tools": "read_*", "implies": "look" },
            "write": { "tools": "*_file", "implies": "read", "approval": "first_use", "bounds": { "folder": { "never": "/b/b" } } },
            "all": { "tools": "*", "approval": "always" },
        },
        "bounds": { "folder": { "kind": "path", "arguments": "paths", "recursive": "list" } },
        "ceilings": named,
    }))
}

fn any_folder() -> impl Strategy<Value = String> {
    vec(select(vec!["a", "b", "ab"]), 0..3).prop_map(|parts| format!("/{}", parts.join("/")))
}

fn any_ceiling() -> impl Strategy<Value = Value> {
    let parts = (
        option::of(subsequence(SCOPES.to_vec(), 0..=4)),
        option::of(vec(any_folder(), 0..4)),
        vec(any_folder(), 0..2),
    );
    parts.prop_map(|(scopes, within, never)| {
        let mut ceiling = json!({ "bounds": { "folder": { "never": never } } });
        scopes.into_iter().for_each(|scopes| ceiling["scopes"] = json!(scopes));
        within.into_iter().for_each(|within| ceiling["bounds"]["folder"]["within"] = json!(within));
        ceiling
    })
}

fn any_access() -> impl Strategy<Value = ServerAccess> {
    let bounds =
        btree_map(select(KEYS.to_vec()).prop_map(String::from), vec(any_folder(), 1..4), 0..3);
    (subsequence(SCOPES.to_vec(), 1..=4), bounds).prop_map(|(scopes, bounds)| ServerAccess {
        scopes: scopes.into_iter().map(String::from).collect(),
        bounds,
        ..ServerAccess::default()
    })
}

/// Each tool on every path down to three levels, and on one that climbs.
fn verdicts(policy: &Arc<ServerPolicy>, access: &ServerAccess) -> Vec<Option<Approval>> {
    let authority = Authority::new(ceiling(policy), access);
    let mut paths = vec!["/".to_owned(), "/a/../b".to_owned()];
    for first in ["a", "b", "ab"] {
        paths.extend(["", "/a", "/b", "/ab", "/a/x", "/b/x"].map(|rest| format!("/{first}{rest}")));
    }
    let calls = TOOLS
        .iter()
        .flat_map(|tool| paths.iter().map(move |path| (tool, json!({ "paths": [path] }))));
    calls.map(|(tool, arguments)| verdict(&authority, tool, &arguments)).collect()
}

fn is_no_wider(narrow: &[Option<Approval>], wide: &[Option<Approval>]) -> bool {
    narrow
        .iter()
        .zip(wide)
        .all(|(narrow, wide)| narrow.is_none_or(|narrow| wide.is_some_and(|wide| wide <= narrow)))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn a_narrower_grant_allows_no_more(
        ceilings in vec(any_ceiling(), 0..2), wide in any_access(), step in 0..4, at in any::<Index>(),
        key in select(KEYS.to_vec()), folder in any_folder(),
    ) {
        let mut narrow = wide.clone();
        match (step, narrow.bounds.get_mut(key)) {
            (0, _) => drop(narrow.scopes.remove(at.index(wide.scopes.len()))),
            (_, None) => drop(narrow.bounds.insert(key.to_owned(), vec![folder])),
            (1, Some(values)) => drop(values.remove(at.index(values.len()))),
            (_, Some(values)) => {
                let value = at.get_mut(values);
                *value = format!("{}/a", value.trim_end_matches('/'));
            }
        }
        let policy = server(&ceilings);
        prop_assert!(is_no_wider(&verdicts(&policy, &narrow), &verdicts(&policy, &wide)));
    }

    #[test]
    fn another_ceiling_allows_no_more(mut ceilings in vec(any_ceiling(), 1..3), access in any_access()) {
        let narrow = verdicts(&server(&ceilings), &access);
        ceilings.pop();
        prop_assert!(is_no_wider(&narrow, &verdicts(&server(&ceilings), &access)));
    }

    #[test]
    fn a_shorter_list_in_a_ceiling_allows_no_more(wide in any_ceiling(), access in any_access()) {
        let mut narrow = wide.clone();
        for list in ["/scopes", "/bounds/folder/within"] {
            narrow.pointer_mut(list).and_then(Value::as_array_mut).map(Vec::pop);
        }
        prop_assert!(is_no_wider(&verdicts(&server(&[narrow]), &access), &verdicts(&server(&[wide]), &access)));
    }
}

#[test]
fn the_widest_grant_allows_nearly_everything_so_the_properties_say_something() {
    let access =
        ServerAccess { scopes: SCOPES.map(String::from).to_vec(), ..ServerAccess::default() };
    assert_eq!(
        verdicts(&server(&[]), &access).iter().filter(|verdict| verdict.is_none()).count(),
        TOOLS.len()
    );
}
