//! Finds, without running them, the lines of a script that use what does not exist.
//!
//! It follows `req` and `res` from the three entry points into locals and into the functions
//! that they are passed to by name. What it cannot follow, it leaves alone.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::api;
use super::listing::{Member, Members};
use super::tokens::{STRING, Token, tokens};

/// And so how many calls deep a request is followed.
const MOST_PASSES: usize = 8;
const ENTRY_POINTS: [&str; 3] = ["route", "on_response", "on_failure"];
const LIBRARIES: [&str; 6] = ["tandem", "os", "string", "table", "math", "utf8"];
const WITHHELD: [&str; 12] = [
    "io",
    "debug",
    "package",
    "coroutine",
    "require",
    "load",
    "loadstring",
    "loadfile",
    "dofile",
    "xpcall",
    "collectgarbage",
    "warn",
];

/// Each global that the script's top level leaves, and its keys if it is a table.
pub(super) type Globals = BTreeMap<String, BTreeSet<String>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Holds {
    Request,
    Response,
    Other,
}

/// Each problem and its line.
pub(super) fn lint(source: &str, globals: &Globals) -> Vec<(usize, String)> {
    let tokens = tokens(source);
    let entry = |name| [((name, 0), Holds::Request), ((name, 1), Holds::Response)];
    let mut walk = Walk {
        tokens: &tokens,
        globals,
        members: [api::request_members(), api::response_members()],
        parameters: HashMap::new(),
        given: HashMap::new(),
        assigned: HashSet::new(),
        scopes: Vec::new(),
        problems: Vec::new(),
    };
    // Each pass learns what some more functions are given, and what is assigned further down.
    for _ in 0..MOST_PASSES {
        walk.given.extend(ENTRY_POINTS.into_iter().flat_map(entry));
        walk.parameters = std::mem::take(&mut walk.given);
        walk.pass();
    }
    walk.problems
}

struct Walk<'a> {
    tokens: &'a [Token<'a>],
    globals: &'a Globals,
    members: [Members; 2],
    /// What the function of a name is given at a position, by the last pass and by this one.
    parameters: HashMap<(&'a str, usize), Holds>,
    given: HashMap<(&'a str, usize), Holds>,
    /// Globals, and keys of them, that the script sets somewhere.
    assigned: HashSet<(&'a str, Option<&'a str>)>,
    scopes: Vec<Vec<(&'a str, Holds)>>,
    problems: Vec<(usize, String)>,
}

impl<'a> Walk<'a> {
    fn at(&self, index: usize) -> Token<'a> {
        self.tokens.get(index).copied().unwrap_or_default()
    }

    fn text(&self, index: usize) -> &'a str {
        self.at(index).text
    }

    fn local(&self, name: &str) -> Option<Holds> {
        self.scopes.iter().flatten().rfind(|local| local.0 == name).map(|local| local.1)
    }

    fn declare(&mut self, locals: impl IntoIterator<Item = (&'a str, Holds)>) {
        if let Some(scope) = self.scopes.last_mut() {
            scope.extend(locals);
        }
    }

    fn pass(&mut self) {
        (self.scopes, self.problems) = (vec![Vec::new()], Vec::new());
        let (mut index, mut in_for) = (0, false);
        while index < self.tokens.len() {
            let before = self.text(index.wrapping_sub(1));
            match self.text(index) {
                "function" => index = self.function(index),
                "local" if self.at(index + 1).is_name => index = self.names(index),
                "for" => {
                    self.scopes.push(Vec::new());
                    (index, in_for) = (self.names(index), true);
                }
                "do" if std::mem::take(&mut in_for) => {}
                "do" | "if" | "repeat" => self.scopes.push(Vec::new()),
                "else" | "elseif" => self.scopes.last_mut().into_iter().for_each(Vec::clear),
                "end" => _ = self.scopes.pop(),
                // Its condition still sees the block's locals.
                "until" => {
                    let locals = self.scopes.pop().unwrap_or_default();
                    self.declare(locals.into_iter().map(|(name, _)| (name, Holds::Other)));
                }
                _ if self.at(index).is_name => {
                    self.note_arguments(index);
                    if ![".", ":", "::", "goto"].contains(&before) {
                        self.variable(index);
                    }
                }
                _ => {}
            }
            index += 1;
        }
    }

    /// A function's heading. Returns where it ends.
    fn function(&mut self, start: usize) -> usize {
        let find = |from, sign| (from..self.tokens.len()).find(|&at| self.text(at) == sign);
        let open = find(start, "(").unwrap_or(start);
        let close = find(open, ")").unwrap_or(open);
        let before = |back| self.text(start.wrapping_sub(back));
        let name = match open - start {
            1 if before(1) == "=" => before(2),
            1 => "",
            _ => self.text(open - 1),
        };
        match open - start {
            2 if before(1) == "local" => self.declare([(name, Holds::Other)]),
            2 => self.global_function(start + 1),
            4 => _ = self.assigned.insert((self.text(start + 1), Some(name))),
            _ => {}
        }
        let holds =
            |position| self.parameters.get(&(name, position)).copied().unwrap_or(Holds::Other);
        let names = (open + 1..close).step_by(2).map(|at| self.text(at));
        let locals = names.enumerate().map(|(position, name)| (name, holds(position)));
        let scope = locals.chain([("self", Holds::Other)]).collect();
        self.scopes.push(scope);
        close
    }

    fn global_function(&mut self, index: usize) {
        let name = self.text(index);
        self.assigned.insert((name, None));
        let is_used = self.tokens.iter().filter(|token| token.text == name).count() > 1;
        let is_near = |entry: &&str| strsim::damerau_levenshtein(&name.to_lowercase(), entry) <= 2;
        let meant = ENTRY_POINTS.into_iter().find(is_near);
        if let Some(meant) = meant.filter(|meant| !is_used && !self.globals.contains_key(*meant)) {
            self.report(index, format!("{name} is never called; did you mean {meant}?"));
        }
    }

    /// The names after `local` or `for`. Returns where they end.
    fn names(&mut self, start: usize) -> usize {
        let mut end = start;
        while end == start || self.text(end + 1) == "," {
            let at = end + if end == start { 1 } else { 2 };
            end = at + if self.text(at + 1) == "<" { 3 } else { 0 };
            let is_copy =
                at == start + 1 && self.text(end + 1) == "=" && self.stands_alone(end + 2);
            let holds = self.local(self.text(end + 2)).filter(|_| is_copy);
            self.declare([(self.text(at), holds.unwrap_or(Holds::Other))]);
        }
        end
    }

    /// Whether the name there is a whole expression.
    fn stands_alone(&self, index: usize) -> bool {
        let next = self.at(index + 1);
        next.is_name
            || [";", ",", ")", "if", "local", "return", "for", "while"].contains(&next.text)
    }

    fn note_arguments(&mut self, index: usize) {
        if self.text(index + 1) != "(" {
            return;
        }
        let (mut depth, mut position) = (0, 0);
        for at in index + 1..self.tokens.len() {
            match self.text(at) {
                "(" | "{" | "[" => depth += 1,
                ")" | "}" | "]" if depth == 1 => return,
                ")" | "}" | "]" => depth -= 1,
                "," if depth == 1 => position += 1,
                _ => {}
            }
            if depth == 1 && ["(", ","].contains(&self.text(at)) {
                let holds = self.local(self.text(at + 1)).filter(|_| self.stands_alone(at + 1));
                let holds = holds.unwrap_or(Holds::Other);
                // Nothing is known of a parameter that is given different things.
                let known = self.given.entry((self.text(index), position)).or_insert(holds);
                *known = if *known == holds { holds } else { Holds::Other };
            }
        }
    }

    fn is_called(&self, index: usize) -> bool {
        ["(", "{", STRING].contains(&self.text(index + 1))
    }

    /// Whether the name there is set, alone or in a list.
    fn is_assigned(&self, mut index: usize) -> bool {
        while self.text(index + 1) == "," && self.at(index + 2).is_name {
            index += 2;
        }
        self.text(index + 1) == "="
    }

    fn variable(&mut self, index: usize) {
        let name = self.text(index);
        let has_member = [".", ":"].contains(&self.text(index + 1));
        match self.local(name) {
            Some(Holds::Other) => {}
            Some(holds) if has_member => self.member(index, holds),
            Some(_) => {}
            None if self.is_assigned(index) => _ = self.assigned.insert((name, None)),
            None if has_member
                && self.is_assigned(index + 2)
                && self.globals.contains_key(name) =>
            {
                self.assigned.insert((name, Some(self.text(index + 2))));
            }
            None if has_member || self.is_called(index) => self.global(index),
            None => {}
        }
    }

    fn member(&mut self, index: usize, holds: Holds) {
        let [object, joint, name] = [0, 1, 2].map(|ahead| self.text(index + ahead));
        let members = &self.members[holds as usize];
        let written = |(name, member): (&str, Member)| match member {
            Member::Field => format!("{object}.{name}"),
            Member::Method => format!("{object}:{name}()"),
        };
        let problem = match members.iter().copied().find(|member| member.0 == name) {
            None => {
                let meant = members.iter().copied().max_by_key(|member| likeness(name, member.0));
                let meant = meant.map(written).unwrap_or_default();
                format!("{object}{joint}{name} does not exist; the nearest is {meant}")
            }
            Some((_, Member::Field)) if self.text(index + 3) == "=" => {
                format!(
                    "{object}.{name} cannot be set; use a method, such as set_uri or set_header"
                )
            }
            Some(field @ (_, Member::Field)) if self.is_called(index + 2) => {
                format!("{name} is a field; write {}", written(field))
            }
            // `req.relay(req)` and `pcall(req.relay, req)` are right too.
            Some(method @ (_, Member::Method))
                if joint == "." && self.text(index + 4) != object =>
            {
                format!("{name} is a method; write {}", written(method))
            }
            Some(_) => return,
        };
        self.report(index + 2, problem);
    }

    fn global(&mut self, index: usize) {
        let (name, key) = (self.text(index), self.text(index + 2));
        let problem = match self.globals.get(name) {
            _ if self.assigned.contains(&(name, None)) => return,
            None if WITHHELD.contains(&name) => {
                format!(
                    "{name} is not available: a script cannot reach files, processes or other code"
                )
            }
            None => {
                let locals = self.scopes.iter().flatten().map(|local| local.0);
                let known = self.globals.keys().map(String::as_str).chain(locals);
                let meant = known.max_by_key(|known| likeness(name, known)).unwrap_or_default();
                format!("{name} is not defined here; the nearest is {meant}")
            }
            Some(keys) if LIBRARIES.contains(&name) && !keys.contains(key) => {
                if self.assigned.contains(&(name, Some(key))) {
                    return;
                }
                let meant = keys.iter().max_by_key(|known| likeness(key, known));
                format!(
                    "{name}.{key} does not exist; the nearest is {name}.{}",
                    meant.map_or("", |it| it)
                )
            }
            Some(_) => return,
        };
        self.report(index, problem);
    }

    fn report(&mut self, index: usize, problem: String) {
        self.problems.push((self.at(index).line, problem));
    }
}

fn likeness(written: &str, known: &str) -> u32 {
    (strsim::jaro_winkler(&written.to_lowercase(), known) * 1000.0) as u32
}
