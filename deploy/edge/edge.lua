-- An outbound proxy near the phones. It finds a domain's members by SRV and leaves a silent one
-- after sip.failover_ms, which phones do not. It has no users: the members authenticate.

local served = { ["example.org"] = true }

function route(req)
  if req.in_dialog then return req:relay() end
  if req.method == "OPTIONS" and req.to_server then return req:reply(200) end

  -- A request goes to its sender's own domain first, whoever it is for.
  local home = req.from_host
  if home == "anonymous.invalid" then
    home = (req:header("P-Preferred-Identity") or ""):lower():match("sips?:[^@>]*@([%w.-]+)")
  end
  if not served[home] then return req:reply(403) end
  req:send_through("sip:" .. home)

  -- Calls to the phone then come back through here, from whichever member is up.
  if req.method == "REGISTER" then req:add_path() end
  req:allow_relay()
  return req:relay()
end
