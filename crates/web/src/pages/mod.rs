//! The pages. They work without JavaScript, and the policy below allows none.

mod account;
mod admin;
mod approval;
mod browser;
mod consent;
mod problem;
mod setup;
mod sign_in;
mod words;

use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Router, middleware};
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_FRAME_OPTIONS,
};

use crate::App;

/// There is no `form-action`: Chrome would apply it to the redirect that takes a code to its client.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn routes() -> Router<App> {
    let authorize = get(consent::show).post(consent::submit);
    let asset = |kind, text| get(([(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=300")], text));
    Router::new()
        .route("/", get(Redirect::to("/account")))
        .route("/setup", get(setup::show).post(setup::submit))
        .route("/sign-in", get(sign_in::show).post(sign_in::submit))
        .route("/sign-out", post(sign_in::sign_out))
        .route("/account", get(account::show))
        .route("/account/grants/{id}/revoke", post(account::revoke))
        .route("/account/revoke-all", post(account::revoke_all))
        .route("/approvals/{id}", get(approval::show).post(approval::submit))
        .route("/admin", get(admin::show))
        .route("/admin/tools/accept", post(admin::accept_tool))
        .route("/admin/scope-requests/{grant}", post(admin::answer_request))
        .route("/oauth/authorize", authorize.clone())
        // Clients that miss the metadata guess this.
        .route("/authorize", authorize)
        .route("/assets/style.css", asset("text/css", include_str!("../../assets/style.css")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("../../assets/icon.svg")))
        .layer(middleware::map_response(protect))
}

async fn protect(response: Response) -> impl IntoResponse {
    // Not `no-referrer`, which would make our own forms send `Origin: null`.
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_FRAME_OPTIONS, "DENY"),
        (REFERRER_POLICY, "same-origin"),
    ];
    (headers, response)
}
