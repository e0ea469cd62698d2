//! The status page. Its files hold no data: it asks the API, with a token that the operator types.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

/// Nothing from elsewhere, nothing inline, and no way to turn text from the wire into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("site/index.html")),
    ("/site/style.css", "text/css; charset=utf-8", include_str!("site/style.css")),
    ("/site/icon.svg", "image/svg+xml", include_str!("site/icon.svg")),
    ("/site/main.js", SCRIPT, include_str!("site/main.js")),
    ("/site/view.js", SCRIPT, include_str!("site/view.js")),
    ("/site/federation.js", SCRIPT, include_str!("site/federation.js")),
    ("/site/rates.js", SCRIPT, include_str!("site/rates.js")),
    ("/site/people.js", SCRIPT, include_str!("site/people.js")),
];

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        let headers = [
            (CONTENT_TYPE, kind),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        routes.route(path, get((headers, text)))
    })
}
