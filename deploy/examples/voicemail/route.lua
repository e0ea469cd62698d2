-- A call to a user who is busy, does not answer or has no phone registered goes to voicemail.
-- The media server gets the name or number that was dialled, and a Diversion (RFC 5806).

local RING_SECONDS = 20

-- Users dial this for their own messages. P-Asserted-Identity tells the media server whose.
local LISTEN = "*97"

local REASONS = {
  [408] = "no-answer",
  [480] = "unavailable",
  [486] = "user-busy",
  [500] = "unavailable",
  [503] = "unavailable",
}

local function to_mailbox(req, reason)
  req:set_header("Diversion", "<" .. req.uri .. ">;reason=" .. reason)
  req:to_trunk("voicemail")
  -- Strangers may leave a message too.
  req:allow_relay()
  return req:relay()
end

function route(req)
  if req.in_dialog then return req:relay() end
  if req.method == "REGISTER" then return req:authenticate() and req:register() end
  if req.method == "OPTIONS" and req.to_server then return req:reply(200) end
  if req.from_local and not req.trunk and not req:authenticate() then return end
  if not req.to_local then return req:relay() end

  if req.user == LISTEN and req.account then
    req:to_trunk("voicemail")
    return req:relay()
  end

  local has_mailbox = req.method == "INVITE" and req:exists()
  local found, status = req:lookup()
  if not found and has_mailbox then return to_mailbox(req, "unavailable") end
  if not found then return req:reply(status) end
  if has_mailbox then
    req:set("mailbox", "yes")
    req:ring_timeout(RING_SECONDS)
  end
  return req:relay()
end

function on_failure(req, res)
  if not (req:get("mailbox") and REASONS[res.status]) then return end
  -- If voicemail fails too, the caller is told.
  req:set("mailbox", nil)
  to_mailbox(req, REASONS[res.status])
end
