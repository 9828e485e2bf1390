-- Builds all that a script can see, and returns what `run/machine.rs` needs to run one.
--
-- Lua 5.1 has no read-only tables. So the globals and each library are an empty front whose metatable reads from a
-- hidden table, and the functions that ignore metatables are replaced. No script can reach a hidden table.

local private = ...
local check_alive, reveal, locate = private.check_alive, private.reveal, private.locate

local error, next, pairs, pcall, rawget, rawset = error, next, pairs, pcall, rawget, rawset
local collectgarbage, loadstring, setmetatable, tonumber = collectgarbage, loadstring, setmetatable, tonumber
local tostring, type, unpack, xpcall, concat = tostring, type, unpack, xpcall, table.concat
local byte, match, rep, resume = string.byte, string.match, string.rep, coroutine.resume

local READ_ONLY = "Attempt to modify a readonly table"
-- The matcher takes a frame of the C stack for each item of a pattern.
local MAX_PATTERN = 32768

local globals, hidden, fronts = {}, {}, {}
for name in string.gmatch([[
  _G _VERSION assert bit cjson cmsgpack coroutine error gcinfo getmetatable ipairs math next os rawequal redis select
  string struct table tonumber tostring type
]], "%S+") do
  globals[name] = _G[name]
end

-- Errors. Whatever catches one first checks that the script is alive, so that none outlives SCRIPT KILL.

-- A builtin that is called from here blames this file. The blame moves to the script's line, if that is known.
local function explain(failure, name, line)
  failure = reveal(failure)
  local message = type(failure) == "string" and match(failure, "^sandbox:%d+: (.*)")
  if not message then return failure end
  return name and match(name, "^@?(.*)") .. ":" .. line .. ": " .. message or message
end

local function caught(ok, ...)
  if ok then return ok, ... end
  check_alive()
  return ok, explain((...))
end

local function caught_as_text(ok, ...)
  if ok then return ok, ... end
  local _, failure = caught(ok, ...)
  local text = type(failure) == "table" and rawget(failure, "err")
  return ok, type(text) == "string" and text or failure
end

function globals.pcall(...) return caught_as_text(pcall(...)) end
function coroutine.resume(...) return caught(resume(...)) end

function globals.xpcall(body, handler)
  return caught(xpcall(body, function(failure)
    -- Hooks are off in a handler for the hook's own error, so nothing could stop the script's.
    if not pcall(check_alive) then return failure end
    return handler(explain(failure, locate()))
  end))
end

-- Each coroutine counts its instructions from zero, so a tree of short ones would never reach the hook.
for _, name in ipairs { "create", "wrap" } do
  local create = coroutine[name]
  coroutine[name] = function(body)
    check_alive()
    return create(body)
  end
end

local function report(failure)
  local name, line = locate()
  failure = explain(failure, name, line)
  if type(failure) ~= "table" then failure = { err = "ERR " .. tostring(failure) } end
  return { failure, name, line }
end

-- Builtins that trust their caller.

local function load_text(text, name)
  if type(text) == "string" and byte(text) == 27 then return nil, "attempt to load a binary chunk" end
  return loadstring(text, name)
end
globals.loadstring = load_text

function globals.load(read, name)
  local pieces = {}
  for piece in read do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return load_text(concat(pieces), name or "=(load)")
end

function globals.unpack(list, first, last)
  if first or last then
    local from, to = tonumber(first) or 1, tonumber(last) or 0
    if from > to and last then return end
    if not (from > -2 ^ 30 and from < 2 ^ 30 and to < 2 ^ 30) then error("too many results to unpack") end
  end
  return unpack(list, first, last)
end

-- The collector's settings would outlast the script.
function globals.collectgarbage(option, size)
  if option == "stop" or option == "restart" or option == "setpause" or option == "setstepmul" then return 0 end
  return collectgarbage(option, size)
end

function string.rep(text, count)
  if text == "" then return "" end
  return rep(text, count)
end

do
  local find, gmatch, gsub = string.find, string.gmatch, string.gsub
  local function checked(pattern)
    if type(pattern) == "string" and #pattern > MAX_PATTERN then error("pattern too complex") end
    return pattern
  end
  function string.find(text, pattern, from, plain)
    return find(text, plain and pattern or checked(pattern), from, plain)
  end
  function string.match(text, pattern, from) return match(text, checked(pattern), from) end
  function string.gmatch(text, pattern) return gmatch(text, checked(pattern)) end
  function string.gsub(text, pattern, with, most) return gsub(text, checked(pattern), with, most) end
  string.gfind = string.gmatch
end

-- These give a list and its length.
for library, names in pairs { [cmsgpack] = { "unpack", "unpack_one", "unpack_limit" }, [struct] = { "unpack" } } do
  for _, name in ipairs(names) do
    local decode = library[name]
    library[name] = function(...)
      local values, count = decode(...)
      return unpack(values, 1, count)
    end
  end
end

-- Read-only tables.

local function refuse() error(READ_ONLY, 2) end
local sealed = setmetatable({}, { __newindex = refuse, __metatable = false })
hidden[sealed], fronts[1] = {}, sealed

local function protect(contents, front)
  hidden[front], fronts[#fronts + 1] = contents, front
  return setmetatable(front, { __index = contents, __newindex = refuse, __metatable = sealed })
end

function globals.rawget(from, key) return rawget(hidden[from] or from, key) end

function globals.rawset(into, key, value)
  if hidden[into] then error(READ_ONLY, 0) end
  return rawset(into, key, value)
end

function globals.setmetatable(of, ...)
  if hidden[of] then error(READ_ONLY, 0) end
  return setmetatable(of, ...)
end

function globals.pairs(of)
  local contents = hidden[of]
  if not contents then return pairs(of) end
  return function(_, key) return next(contents, key) end, of, nil
end

local front = _G
getmetatable("").__metatable = protect({ __index = protect(string, {}) }, {})
for name, value in pairs(globals) do
  if type(value) == "table" and value ~= front then globals[name] = protect(value, {}) end
end
for name in pairs(front) do front[name] = nil end
protect(globals, front)
setmetatable(globals, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})

-- table.insert writes past metatables, and what one script left must not reach the next.
local function clean()
  for index = 1, #fronts do
    for key in next, fronts[index] do fronts[index][key] = nil end
  end
end

return { globals = globals, report = report, clean = clean }
