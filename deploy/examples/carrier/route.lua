-- Users dial out through a carrier as from any telephone, and the carrier's calls ring them.

local COUNTRY = "+49"
local EMERGENCY = "112"

-- The number that each user's calls show. Everyone else shows the switchboard's.
local SWITCHBOARD = "+4930123400"
local NUMBERS = { ["alice@example.org"] = "+4930123401" }

local barred = tandem.prefixes { ["+49900"] = true, ["+49137"] = true }

-- 030 123, 0049 30 123 and +49-30-123 are one number. Returns nil for names and extensions.
local function international(dialled)
  local digits = (dialled or ""):gsub("[-.() ]", "")
  return digits:gsub("^00", "+"):gsub("^0", COUNTRY):match("^%+%d+$")
end

local function ring(req)
  local found, status = req:lookup()
  if not found then return req:reply(status) end
  return req:relay()
end

local function assert_number(req)
  local number = NUMBERS[req.account] or SWITCHBOARD
  req:set_header("P-Asserted-Identity", "<sip:" .. number .. "@example.org;user=phone>")
end

function route(req)
  if req.in_dialog then return req:relay() end
  if req.method == "REGISTER" then return req:authenticate() and req:register() end
  if req.method == "OPTIONS" and req.to_server then return req:reply(200) end
  if req.from_local and not req.trunk and not req:authenticate() then return end
  if not req.to_local then return req:relay() end

  -- Before any rule that could bar or rewrite it.
  if req.emergency and req.account then
    assert_number(req)
    req:to_trunk("carrier", req.user or EMERGENCY)
    return req:relay()
  end

  local number = international(req.user)
  if not number then return ring(req) end
  req:set_uri("sip:" .. number .. "@example.org")
  if req:exists() then return ring(req) end

  -- The carrier's call to a number that nobody has must not go back to the carrier.
  if not req.account then return req:reply(404) end
  if barred:match(number) then return req:reply(403, "Number Barred") end
  if not req:route_by_prefix() then return req:reply(404) end
  assert_number(req)
  return req:relay()
end
