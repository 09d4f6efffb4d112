/* Whether a proxy that starts as root will still be able to read a file. */

#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE

#include "access.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <lauxlib.h>
#include <limits.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { MOST_GROUPS = 1024 };

/* Returns 0, or the reason as an errno. The process has one thread while it reads its configuration. */
static int open_as(int directory, const char *path, const char *name, uid_t user, gid_t group)
{
    gid_t own_groups[MOST_GROUPS];
    gid_t own_group = getegid();
    int count = getgroups(MOST_GROUPS, own_groups);
    int error = 0;
    if (count < 0 || (name ? initgroups(name, group) : setgroups(0, NULL)) != 0)
        return 0;
    if (setegid(group) == 0 && seteuid(user) == 0) {
        int file = openat(directory, path, O_RDONLY | O_NONBLOCK);
        error = file < 0 ? errno : close(file);
    }
    if (seteuid(0) != 0 || setegid(own_group) != 0 || setgroups((size_t)count, own_groups) != 0)
        return errno;
    return error;
}

/* What follows the root in a path that lies under it, or NULL. Links may lead out of a chroot. */
static const char *inside(const char *root, const char *path, char *real_path)
{
    char real_root[PATH_MAX];
    if (!realpath(root, real_root) || !realpath(path, real_path))
        return NULL;
    size_t length = strlen(real_root);
    return strncmp(real_path, real_root, length) == 0 && real_path[length] == '/' ? real_path + length + 1 : NULL;
}

int lua_ketama_obstacle(lua_State *lua)
{
    char real_path[PATH_MAX];
    const char *path = luaL_checkstring(lua, 1);
    const char *root = luaL_optstring(lua, 2, NULL);
    const char *user_name = luaL_optstring(lua, 3, NULL);
    const char *group_name = luaL_optstring(lua, 4, NULL);
    if (root && !(path = inside(root, path, real_path))) {
        lua_pushfstring(lua, "it is outside the chroot; move it under %s", root);
        return 1;
    }
    if (!user_name || geteuid() != 0)
        return 0;

    const struct passwd *user = getpwnam(user_name);
    const struct group *group = group_name ? getgrnam(group_name) : NULL;
    uid_t user_id = user ? user->pw_uid : (uid_t)atol(user_name);
    gid_t usual_group = user ? user->pw_gid : getegid();
    gid_t group_id = group ? group->gr_gid : group_name && atol(group_name) ? (gid_t)atol(group_name) : usual_group;
    int directory = root ? open(root, O_RDONLY | O_DIRECTORY) : AT_FDCWD;
    int error = open_as(directory, path, user ? user_name : NULL, user_id, group_id);
    if (root)
        close(directory);
    if (!error)
        return 0;
    lua_pushfstring(lua, "the user %s cannot read it (%s); give that user access", user_name, strerror(error));
    return 1;
}
