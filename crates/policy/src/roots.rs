//! A client can't widen a server. Some servers take the client's `roots` for their allowed
//! folders, so the capability is withheld, and an answer that comes anyway names no folder.

use std::borrow::Cow;

use leastwise_mcp::json::{self, Object};
use leastwise_mcp::{CLIENT_CAPABILITIES, Malformed, Request};

pub fn withhold<'a>(request: &Request<'a>) -> Result<Cow<'a, str>, Malformed> {
    let message = &request.message;
    let mut text = Cow::Borrowed(message.text);

    if request.method() == "initialize" && has_roots(&message.params.object("capabilities")?)? {
        text = json::replace(&text, &["params", "capabilities", "roots"], None)?.into();
    }
    if has_roots(&request.meta.object(CLIENT_CAPABILITIES)?)? {
        let path = ["params", "_meta", CLIENT_CAPABILITIES, "roots"];
        text = json::replace(&text, &path, None)?.into();
    }
    if has_roots(&message.result)? {
        text = json::replace(&text, &["result", "roots"], Some("[]"))?.into();
    }

    let answers = message.params.object("inputResponses")?;
    let cut = answers.members().map(|(_, answer)| cut(answer)).collect::<Result<Vec<_>, _>>()?;
    if cut.iter().any(|answer| matches!(answer, Cow::Owned(_))) {
        let keys = answers.members().map(|(key, _)| key);
        let answers = json::object(keys.zip(cut.iter().map(AsRef::as_ref)));
        text = json::replace(&text, &["params", "inputResponses"], Some(&answers))?.into();
    }
    Ok(text)
}

fn has_roots(object: &Object<'_>) -> Result<bool, Malformed> {
    Ok(object.get("roots")?.is_some())
}

fn cut(answer: &str) -> Result<Cow<'_, str>, Malformed> {
    match Object::parse(answer) {
        Ok(object) if has_roots(&object)? => {
            Ok(json::replace(answer, &["roots"], Some("[]"))?.into())
        }
        _ => Ok(answer.into()),
    }
}
