//! The API's errors: a status, and `{"error": "what to do"}`.

use axum::Json;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::store::StoreError;

pub type Answer<T> = Result<Json<T>, Problem>;

pub struct Problem(StatusCode, String);

impl Problem {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self(status, message.to_string())
    }

    pub fn bad(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn bad_cursor() -> Self {
        Self::bad("`after` must be the `next` of an earlier page")
    }

    /// serde's own message may quote a password.
    pub fn of_body(rejection: &JsonRejection, wanted: &str) -> Self {
        let cure = format!("send a small application/json object with {wanted}");
        Self::new(rejection.status(), cure)
    }

    pub fn not_found(message: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::Exists(_) | StoreError::AliasTaken { .. } => StatusCode::CONFLICT,
            StoreError::NoSuchUser(_) | StoreError::NoSuchAlias(_) => StatusCode::NOT_FOUND,
            StoreError::ForeignAlias { .. } | StoreError::BadName(_) => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(_: tokio::task::JoinError) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "the work was cut short; see the server's log")
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}
