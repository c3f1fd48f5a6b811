use leastwise_mcp::{Era, Id, Item, Malformed, Message, Mirrors, Operation, Request, json};
use proptest::prelude::*;
use serde_json::{Value, json};

fn read(text: &str) -> Result<Request<'_>, Malformed> {
    Request::read(Message::from_client(text.as_bytes())?, &Mirrors::default())
}

fn call(params: &str) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{params}}}"#)
}

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<String>().prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::vec((any::<String>(), inner), 0..4)
                .prop_map(|members| Value::Object(members.into_iter().collect())),
        ]
    })
}

/// `text` as a JSON string with every character escaped.
fn escaped(text: &str) -> String {
    let units: String = text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect();
    format!("\"{units}\"")
}

proptest! {
    #[test]
    fn a_call_reads_the_same_however_it_is_spelled(
        name in "\\PC*", id in any::<i64>(), arguments in any_json(),
    ) {
        let params = json!({ "arguments": arguments, "name": name });
        let value = json!({ "params": params, "id": id, "method": "tools/call", "jsonrpc": "2.0" });
        let with_escapes = format!(
            r#"{{"jsonrpc":"2.0","id":{id},{}:{},"params":{{{}:{},"arguments":{arguments}}}}}"#,
            escaped("method"), escaped("tools/call"), escaped("name"), escaped(&name),
        );
        for text in [value.to_string(), format!("{value:#}"), with_escapes] {
            let request = read(&text).unwrap();
            prop_assert_eq!(request.message.id, Some(Id::Number(id)));
            prop_assert_eq!(request.operation, Operation::Use(Item::Tool, name.as_str().into()));
        }
    }

    #[test]
    fn whatever_is_accepted_serde_json_reads_the_same(
        edits in prop::collection::vec((any::<prop::sample::Index>(), "[ -~]{0,2}"), 0..3),
    ) {
        let mut text = call(r#"{"name":"read_file","arguments":{"path":["a",1.5,null]}}"#);
        for (index, insert) in edits {
            let at = index.index(text.len());
            text.replace_range(at..=at, &insert);
        }
        if let Ok(request) = read(&text) {
            let value: Value = serde_json::from_str(&text).unwrap();
            prop_assert_eq!(request.message.method.as_deref(), value["method"].as_str());
            prop_assert_eq!(json!(request.message.id), value["id"].clone());
            if let Operation::Use(_, name) = request.operation {
                prop_assert_eq!(Some(name.as_ref()), value["params"]["name"].as_str());
            }
        }
    }

    #[test]
    fn arbitrary_bytes_are_refused_without_a_panic(bytes in any::<Vec<u8>>()) {
        prop_assert!(Message::from_client(&bytes).is_err());
    }

    #[test]
    fn a_duplicate_key_is_refused_at_any_depth(
        key in any::<String>(), value in any_json(), depth in 0..20usize,
    ) {
        let twice = format!("{{{}:{value},{}:0}}", json!(key), escaped(&key));
        let nested = format!("{}{twice}{}", r#"{"a":["#.repeat(depth), "]}".repeat(depth));
        let text = call(&format!(r#"{{"name":"x","arguments":{nested}}}"#));
        prop_assert!(matches!(read(&text), Err(Malformed::DuplicateKey(_))));
    }

    #[test]
    fn replacing_a_member_changes_nothing_else(old in any_json(), new in any_json()) {
        let mut value = json!({ "a": old, "b": { "c": old, "d": old } });
        let text = json::replace(&format!("{value:#}"), &["b", "c"], Some(&new.to_string()));
        value["b"]["c"] = new;
        prop_assert_eq!(serde_json::from_str::<Value>(&text.unwrap()).unwrap(), value);
    }
}

#[test]
fn nesting_may_reach_128_levels_and_no_more() {
    let nested = |levels: usize| {
        let (open, close) = ("[".repeat(levels - 2), "]".repeat(levels - 2));
        call(&format!(r#"{{"name":"x","arguments":{open}{close}}}"#))
    };
    assert!(read(&nested(128)).is_ok());
    assert_eq!(read(&nested(129)).unwrap_err(), Malformed::TooDeep);
    assert_eq!(read(&nested(1_000_000)).unwrap_err(), Malformed::TooDeep);
}

#[test]
fn keys_that_a_lenient_parser_would_merge_are_refused() {
    for text in [
        call(r#"{"name":"read","Name":"write"}"#),
        call(r#"{"NAME":"write"}"#),
        call(r#"{"name":"read","name\u0000":"write"}"#),
        r#"{"jsonrpc":"2.0","id":1,"method":"ping","Method":"tools/call"}"#.to_owned(),
        r#"{"jsonrpc":"2.0","id":1,"result":{},"METHOD":"tools/call"}"#.to_owned(),
        r#"{"jsonrpc":"2.0","id":1,"method":"ping","paramſ":{}}"#.to_owned(),
    ] {
        assert!(matches!(read(&text), Err(Malformed::LookalikeKey(_))), "{text}");
    }
    assert!(read(&call(r#"{"name":"x","arguments":{"headers":{"a":1,"A":2}}}"#)).is_ok());
}

#[test]
fn what_is_not_one_plain_message_is_refused() {
    for text in [
        format!("[{}]", call(r#"{"name":"x"}"#)),
        call(r#"{"name":"x"}"#).repeat(2),
        call(r#"{"name":"x","arguments":{"a":"\ud800"}}"#),
        call(r#"{"name":"x\n"}"#),
        call(r#"{"name":["x"]}"#),
        call(r#"["x"]"#),
        r#"{"jsonrpc":"2.0","id":null,"method":"ping"}"#.to_owned(),
        r#"{"jsonrpc":"2.0","id":1.5,"method":"ping"}"#.to_owned(),
        r#"{"jsonrpc":"2.0","id":1,"method":"ping","result":{}}"#.to_owned(),
        r#"{"id":1,"method":"ping"}"#.to_owned(),
    ] {
        assert!(read(&text).is_err(), "{text}");
    }
}

#[test]
fn a_call_without_an_id_is_no_known_notification() {
    let text = r#"{"jsonrpc":"2.0","method":"tools/call","params":{"name":"x"}}"#;
    assert_eq!(read(text).unwrap().operation, Operation::Unknown);
}

#[test]
fn mirror_headers_must_match_the_body() {
    let text =
        call(r#"{"name":"é","_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28"}}"#);
    let read = |mirrors| Request::read(Message::from_client(text.as_bytes()).unwrap(), &mirrors);
    let right = Mirrors {
        version: Some("2026-07-28"),
        method: Some("tools/call"),
        name: Some("=?base64?w6k=?="),
    };
    assert_eq!(read(right).unwrap().era, Era::Modern);
    for wrong in [
        Mirrors { version: Some("2025-11-25"), ..right },
        Mirrors { method: Some("tools/list"), ..right },
        Mirrors { name: Some("e"), ..right },
        Mirrors { name: None, ..right },
    ] {
        assert!(matches!(read(wrong), Err(Malformed::HeaderMismatch(_))), "{wrong:?}");
    }
}
