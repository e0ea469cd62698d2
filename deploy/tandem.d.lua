---@meta
-- Types of Tandem's routing API, for the Lua language server. It is never run.
-- Put this file beside the script, and write `---@param req tandem.Request` above `route`.

---@class tandem.Message
---@field call_id string
---@field body string
local Message = {}

---The value of a header's first line.
---@param name string
---@return string?
function Message:header(name) end

---The value of each of a header's lines.
---@param name string
---@return string[]
function Message:headers(name) end

---Adds a line.
---@param name string
---@param value string
function Message:add_header(name, value) end

---Replaces all lines of that name by one.
---@param name string
---@param value string
function Message:set_header(name, value) end

---@param name string
function Message:remove_header(name) end

---@class tandem.Response: tandem.Message
---@field status integer
---@field reason string

---@class tandem.Request: tandem.Message
---@field method string
---@field uri string The Request-URI.
---@field user string? Its user or number, without escapes.
---@field host string? Its host, in lower case.
---@field from_uri string
---@field from_user string?
---@field from_host string?
---@field to_uri string
---@field to_user string?
---@field to_host string?
---@field source_ip string
---@field source_port integer
---@field transport "udp"|"tcp"|"tls"|"ws"|"wss"
---@field in_dialog boolean It came by a route that a member signed.
---@field from_local boolean The From is in one of our domains. It proves nothing.
---@field to_local boolean It is for us to find the target.
---@field to_server boolean It is for this server, not for a user.
---@field emergency boolean It is for an emergency number or `urn:service:sos`.
---@field may_call_out boolean It may be sent to other targets than registered phones.
---@field trunk string? The trunk that it came from.
---@field account string? `name@domain`, once it is authenticated.
local Request = {}

---Whether the sender has proved who it is. If not, the request is answered with a challenge.
---@return boolean
function Request:authenticate() end

---Whether the request requires an extension. If not, it is answered with 421.
---@param extension string
---@return boolean
function Request:demand(extension) end

---Stores the contacts of a REGISTER, and answers it.
---@return boolean decided False if the request's fate was decided already.
function Request:register() end

---Sends the request to its targets, or else to its Request-URI.
---@return boolean decided
function Request:relay() end

---Likewise, to the best target alone and without keeping state.
---@return boolean decided
function Request:forward() end

---@param status integer From 200 to 699.
---@param reason? string
---@param headers? table<string, string>
---@return boolean decided
function Request:reply(status, reason, headers) end

---Answers 302 with these URIs, or else with the targets found so far; 480 if there is none.
---@param ... string
---@return boolean decided
function Request:redirect(...) end

---Adds the phones that are registered for a URI, or for the Request-URI, as targets.
---@param uri? string
---@return boolean found
---@return integer? status What to answer if none was found.
function Request:lookup(uri) end

---Whether the Request-URI names an enabled user or an alias.
---@return boolean
function Request:exists() end

---Adds a target. Those with the highest q ring first.
---@param uri string
---@param q? number From 0 to 1, and 1 unless given.
function Request:fork(uri, q) end

---Adds the Request-URI as a target that is reached through a proxy.
---@param proxy string
function Request:send_through(proxy) end

---Adds the trunk of the `[[route]]` with the longest prefix of the dialled number.
---@return boolean found
function Request:route_by_prefix() end

---Adds a trunk as a target, with a number at its gateway as the Request-URI.
---@param name string
---@param number? string The dialled one unless given.
---@return true
function Request:to_trunk(name, number) end

---Adds a trunk as a target, and leaves the Request-URI as it is.
---@param name string
---@return true
function Request:distribute(name) end

---Replaces the Request-URI, and drops the targets found so far.
---@param uri string
function Request:set_uri(uri) end

---Replaces the Request-URI's user, and drops the targets found so far.
---@param user string
function Request:set_user(user) end

---Lets this request leave for any target, whoever sent it.
function Request:allow_relay() end

---Stays on the path of a REGISTER that is relayed.
function Request:add_path() end

---Overrides `media.relay` for this call.
---@param on? boolean True unless given.
function Request:relay_media(on) end

---How long the targets of the next `relay` may ring.
---@param seconds number Up to 3600.
function Request:ring_timeout(seconds) end

---Keeps a note for `on_response` and `on_failure`.
---@param name string
---@param value string|number|nil
function Request:set(name, value) end

---@param name string
---@return string?
function Request:get(name) end

---@class tandem.Prefixes
local Prefixes = {}

---Finds the longest prefix of a text.
---@param text string?
---@return any value Nil if no prefix matches.
---@return string rest
---@return string prefix
function Prefixes:match(text) end

---@class tandem
tandem = {}

---Writes a line to the server's log.
---@param ... any
function tandem.log(...) end

---@param routes table<string, any> A value for each prefix.
---@return tandem.Prefixes
function tandem.prefixes(routes) end
