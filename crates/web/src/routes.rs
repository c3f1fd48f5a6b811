//! Every route is added here, which keeps a list of them: a test tries each as each kind of caller.

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};
use http::Method;

use crate::App;

#[derive(Default)]
pub struct Routes {
    pub router: Router<App>,
    pub listed: Vec<(Method, String)>,
}

impl Routes {
    pub fn on<T: 'static>(
        mut self,
        method: Method,
        path: &str,
        handler: impl Handler<T, App>,
    ) -> Self {
        let filter = MethodFilter::try_from(method.clone()).expect("a standard method");
        self.listed.push((method, path.to_owned()));
        Self { router: self.router.route(path, on(filter, handler)), ..self }
    }

    pub fn get<T: 'static>(self, path: &str, handler: impl Handler<T, App>) -> Self {
        self.on(Method::GET, path, handler)
    }

    pub fn post<T: 'static>(self, path: &str, handler: impl Handler<T, App>) -> Self {
        self.on(Method::POST, path, handler)
    }

    /// For layers and fallbacks.
    pub fn wrap(self, wrap: impl FnOnce(Router<App>) -> Router<App>) -> Self {
        Self { router: wrap(self.router), ..self }
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.listed.extend(other.listed);
        self.wrap(|router| router.merge(other.router))
    }

    pub fn nest(mut self, prefix: &str, other: Self) -> Self {
        self.listed.extend(
            other.listed.into_iter().map(|(method, path)| (method, format!("{prefix}{path}"))),
        );
        self.wrap(|router| router.nest(prefix, other.router))
    }
}
