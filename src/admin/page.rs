//! Lists, a page at a time. A cursor names a place, so changes between pages shift nothing.

use std::num::NonZeroUsize;

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Problem;

const USUAL_LIMIT: usize = 100;
const MOST_LIMIT: usize = 1000;

#[derive(Serialize, Deserialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// What to send as `after` for the next page.
    pub next: Option<String>,
}

#[derive(Deserialize)]
pub struct Paging {
    limit: Option<NonZeroUsize>,
    #[serde(default)]
    pub after: String,
}

#[derive(Deserialize)]
pub struct Filter {
    pub domain: Option<String>,
}

impl Paging {
    pub fn limit(&self) -> usize {
        self.limit.map_or(USUAL_LIMIT, usize::from).min(MOST_LIMIT)
    }

    /// A page of `items`, which must hold more than a page of those past the cursor, or them all.
    pub fn of_all<T>(&self, mut items: Vec<T>, cursor: impl Fn(&T) -> String) -> Page<T> {
        items.retain(|item| cursor(item) > self.after);
        items.sort_by_cached_key(&cursor);
        self.of_sorted(items, cursor)
    }

    /// Likewise for items that are in order and all past the cursor.
    pub fn of_sorted<T>(&self, mut items: Vec<T>, cursor: impl Fn(&T) -> String) -> Page<T> {
        let more = items.len() > self.limit();
        items.truncate(self.limit());
        Page { next: items.last().filter(|_| more).map(cursor), items }
    }
}

/// A query string, refused in the API's own form.
pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Query::try_from_uri(&parts.uri).map(|query| Self(query.0)).map_err(Problem::bad)
    }
}
