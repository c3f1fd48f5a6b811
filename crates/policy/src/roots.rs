//! A client can't widen a server. Some servers take the client's `roots` for their allowed
//! folders, so the capability is withheld, or else the roots are cut to the grant.

use std::borrow::Cow;

use leastwise_mcp::json::{self, Object};
use leastwise_mcp::{CLIENT_CAPABILITIES, Malformed, Request};
use url::Url;

use crate::bound::{self, Named};
use crate::{Authority, Bound, Kind};

/// By default, only where the operator has said which folders a path bound may hold at most.
pub fn are_passed(authority: &Authority) -> bool {
    let has_ceiling = |bound| {
        authority.ceiling.limits_on(bound, u128::MAX).any(|limit| limit.is_operators_within())
    };
    authority.policy().roots.unwrap_or_else(|| path_bounds(authority).any(has_ceiling))
}

pub fn cut<'a>(authority: &Authority, request: &Request<'a>) -> Result<Cow<'a, str>, Malformed> {
    let message = &request.message;
    let mut text = Cow::Borrowed(message.text);

    let declares = |capabilities: Object<'_>| {
        Ok::<_, Malformed>(capabilities.get("roots")?.is_some() && !are_passed(authority))
    };
    if request.method() == "initialize" && declares(message.params.object("capabilities")?)? {
        text = json::replace(&text, &["params", "capabilities", "roots"], None)?.into();
    }
    if declares(request.meta.object(CLIENT_CAPABILITIES)?)? {
        let path = ["params", "_meta", CLIENT_CAPABILITIES, "roots"];
        text = json::replace(&text, &path, None)?.into();
    }
    if let Some(roots) = message.result.get("roots")? {
        text = json::replace(&text, &["result", "roots"], Some(&allowed(authority, roots)))?.into();
    }

    let answers = message.params.object("inputResponses")?;
    let cut_answer =
        |(_, answer): (_, &'a str)| match Object::parse(answer).unwrap_or_default().get("roots")? {
            Some(roots) => {
                json::replace(answer, &["roots"], Some(&allowed(authority, roots))).map(Cow::Owned)
            }
            None => Ok(Cow::Borrowed(answer)),
        };
    let cut = answers.members().map(cut_answer).collect::<Result<Vec<_>, _>>()?;
    if cut.iter().any(|answer| matches!(answer, Cow::Owned(_))) {
        let keys = answers.members().map(|(key, _)| key);
        let answers = json::object(keys.zip(cut.iter().map(AsRef::as_ref)));
        text = json::replace(&text, &["params", "inputResponses"], Some(&answers))?.into();
    }
    Ok(text)
}

fn path_bounds(authority: &Authority) -> impl Iterator<Item = &Bound> {
    authority.policy().bounds.iter().filter(|bound| bound.kind == Kind::Path)
}

/// The client's roots ∩ the grant's folders: each root inside a folder, and each folder inside a root.
fn allowed(authority: &Authority, roots: &str) -> String {
    let path_of = |root| {
        let path = Url::parse(&Object::parse(root).ok()?.string("uri").ok()??)
            .ok()?
            .to_file_path()
            .ok()?;
        Some(Kind::Path.read(path.to_str()?).ok()?.into_owned())
    };
    let roots = json::elements(roots).filter(|_| are_passed(authority)).unwrap_or_default();
    let roots: Vec<_> = roots.into_iter().take(100).filter_map(path_of).collect();

    let mut kept = Vec::new();
    for scope in authority.policy().scopes_in(authority.held) {
        let limits = |bound| authority.limits(bound, scope);
        let folders = path_bounds(authority)
            .flat_map(|bound| bound::intersect(Kind::Path, limits(bound)))
            .flatten();
        let under_a_root =
            folders.filter(|folder| roots.iter().any(|root| Kind::Path.covers(root, folder)));
        let passes = |path: &&str| {
            let named = Named::Text(Cow::Borrowed(path));
            path_bounds(authority)
                .all(|bound| bound.check(&named, limits(bound), false, true).is_ok())
        };
        kept.extend(under_a_root.chain(roots.iter().map(String::as_str)).filter(passes));
    }
    kept.sort_unstable();
    kept.dedup();
    let uris = kept.into_iter().filter_map(|path| Url::from_file_path(path).ok());
    json::list(uris.map(|uri| json::object([("uri", json::quote(uri.as_str()).as_str())])))
}
