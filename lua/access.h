#ifndef KETAMA_LUA_ACCESS_H
#define KETAMA_LUA_ACCESS_H

#include <lua.h>

/* core.obstacle(path, root, user, group): why a proxy could not read the file once it has entered
 * the chroot `root` and become that user; or nil. All but the path may be nil. */
int lua_ketama_obstacle(lua_State *lua);

#endif
