//! What a script's `req` and `res` refer to.
//!
//! The two objects are made once. Each call moves its request in and out behind them, so a call
//! allocates nothing in Lua, and an object that a script keeps can never dangle.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use mlua::Error;

use crate::proxy::{Request, Scene, Shared, Site};
use crate::sip::Message;
use crate::time::Now;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Route,
    Response,
    Failure,
}

pub(super) struct Call {
    pub site: Arc<Site>,
    shared: Arc<Shared>,
    pub now: Now,
    stage: Stage,
    request: Option<Box<Request>>,
    response: Option<Message>,
}

impl Call {
    pub fn new(site: Arc<Site>, shared: Arc<Shared>, now: Now) -> Self {
        Self { site, shared, now, stage: Stage::Route, request: None, response: None }
    }

    pub fn begin(
        &mut self,
        now: Now,
        stage: Stage,
        request: Box<Request>,
        response: Option<Message>,
    ) {
        (self.now, self.stage, self.request, self.response) = (now, stage, Some(request), response);
    }

    pub fn end(&mut self) -> (Box<Request>, Option<Message>) {
        (self.request.take().expect("a call ends once"), self.response.take())
    }
}

pub(super) struct RequestHandle(pub Rc<RefCell<Call>>);

pub(super) struct ResponseHandle(pub Rc<RefCell<Call>>);

/// Either of the two, for what they have in common.
pub(super) trait Handle: 'static {
    fn message<T>(&self, work: impl FnOnce(&mut Message) -> mlua::Result<T>) -> mlua::Result<T>;
}

impl RequestHandle {
    pub fn with<T>(
        &self,
        work: impl FnOnce(Scene<'_>, &mut Request) -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        let call = &mut *self.0.try_borrow_mut().map_err(Error::external)?;
        let request =
            call.request.as_mut().ok_or_else(|| Error::runtime("there is no request now"))?;
        work(Scene { now: call.now, site: &call.site, shared: &call.shared }, request)
    }

    /// For what decides a request's fate, which `on_response` is too late for.
    pub fn deciding<T>(
        &self,
        work: impl FnOnce(Scene<'_>, &mut Request) -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        self.only_in(&[Stage::Route, Stage::Failure], "route or on_failure")?;
        self.with(work)
    }

    pub fn only_in(&self, stages: &[Stage], names: &str) -> mlua::Result<()> {
        let allowed = self.0.try_borrow().is_ok_and(|call| stages.contains(&call.stage));
        if allowed {
            Ok(())
        } else {
            Err(Error::runtime(format!("this can be called only in {names}")))
        }
    }
}

impl Handle for RequestHandle {
    fn message<T>(&self, work: impl FnOnce(&mut Message) -> mlua::Result<T>) -> mlua::Result<T> {
        self.with(|_, request| work(&mut request.message))
    }
}

impl Handle for ResponseHandle {
    fn message<T>(&self, work: impl FnOnce(&mut Message) -> mlua::Result<T>) -> mlua::Result<T> {
        let mut call = self.0.try_borrow_mut().map_err(Error::external)?;
        work(call.response.as_mut().ok_or_else(|| Error::runtime("there is no response now"))?)
    }
}
