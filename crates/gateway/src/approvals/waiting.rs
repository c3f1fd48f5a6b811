//! How an agent is handed the link, in the best way that its client understands.

use leastwise_mcp::{Era, Id, code, error_reply};
use leastwise_policy::APPROVAL_INPUT;
use serde_json::json;

#[derive(Clone, Debug)]
pub struct Waiting {
    pub id: String,
    pub link: String,
    /// Whether the client can open the link for its user.
    pub elicits: bool,
    pub is_tool: bool,
}

impl Waiting {
    pub fn reply(&self, request: Option<&Id>, era: Era) -> String {
        let Self { id, link, .. } = self;
        let message = "Leastwise needs your approval for this call.";
        let text = format!(
            "This call has not run: it needs the user's approval. Ask them to open {link} and approve it, \
             then make the same call again, with the same arguments, within 10 minutes."
        );
        let mut result = match (self.elicits, era) {
            (true, Era::Legacy) => {
                let elicitation =
                    json!({ "mode": "url", "elicitationId": id, "url": link, "message": message });
                let data = json!({ "elicitations": [elicitation], "reason": "approval_required" });
                return error_reply(request, code::URL_ELICITATION_REQUIRED, &text, data);
            }
            (true, Era::Modern) => {
                let params = json!({ "mode": "url", "url": link, "message": message });
                let ask = json!({ "method": "elicitation/create", "params": params });
                json!({ "resultType": "input_required", "inputRequests": { APPROVAL_INPUT: ask } })
            }
            _ if self.is_tool => {
                json!({ "content": [{ "type": "text", "text": text }], "isError": true })
            }
            _ => {
                return error_reply(
                    request,
                    code::DENIED,
                    &text,
                    json!({ "reason": "approval_required", "url": link }),
                );
            }
        };
        if era == Era::Modern && !self.elicits {
            result["resultType"] = "complete".into();
        }
        json!({ "jsonrpc": "2.0", "id": request, "result": result }).to_string()
    }
}
