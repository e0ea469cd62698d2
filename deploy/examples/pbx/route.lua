-- Registration, passwords, NAT and floods end here. Everything else is for the PBX to decide.

function route(req)
  if req.in_dialog then return req:relay() end
  if req.method == "REGISTER" then return req:authenticate() and req:register() end
  if req.method == "OPTIONS" and req.to_server then return req:reply(200) end

  -- The PBX rings a phone by its user's name, or calls another domain.
  if req.trunk == "pbx" then
    if req.to_local then
      local found, status = req:lookup()
      if not found then return req:reply(status) end
    end
    return req:relay()
  end

  if req.from_local then
    if not req:authenticate() then return end
  elseif req.method == "INVITE" and req.to_local and req:exists() then
    -- A stranger reaches the PBX only with a call for a user, never with a number to dial.
    req:allow_relay()
  else
    return req:reply(403)
  end

  req:distribute("pbx")
  return req:relay()
end
