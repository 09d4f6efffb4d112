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
#include <sys/wait.h>
#include <unistd.h>

/* Confines this process as the proxy will confine itself. Returns 0, or an errno if the file is then out of reach. */
static int open_confined(const char *path, const char *root, const char *user_name, const char *group_name)
{
    const struct passwd *user = user_name ? getpwnam(user_name) : NULL;
    const struct group *group = group_name ? getgrnam(group_name) : NULL;
    gid_t usual_group = user ? user->pw_gid : getegid();
    gid_t group_id = group ? group->gr_gid : group_name && atol(group_name) ? (gid_t)atol(group_name) : usual_group;
    /* If a step fails, the proxy's own will fail too, with a message of its own. */
    if (user_name && (user ? initgroups(user_name, group_id) : setgroups(0, NULL)) != 0)
        return 0;
    if (root && (chroot(root) != 0 || chdir("/") != 0))
        return 0;
    if (user_name && (setgid(group_id) != 0 || setuid(user ? user->pw_uid : (uid_t)atol(user_name)) != 0))
        return 0;
    return open(path, O_RDONLY | O_NONBLOCK) < 0 ? errno : 0;
}

/* In a child, since it cannot be undone. The proxy has one thread while it reads its configuration. */
static int try_confined(const char *path, const char *root, const char *user_name, const char *group_name)
{
    int status = 0;
    pid_t child = fork();
    if (child == 0)
        _exit(open_confined(path, root, user_name, group_name));
    while (child > 0 && waitpid(child, &status, 0) < 0 && errno == EINTR)
        continue;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 0;
}

/* Links may lead out of a chroot. */
static int is_inside(const char *root, const char *path)
{
    char real_root[PATH_MAX], real_path[PATH_MAX];
    if (!realpath(root, real_root) || !realpath(path, real_path))
        return 0;
    size_t length = strlen(real_root);
    return strncmp(real_path, real_root, length) == 0 && real_path[length] == '/';
}

int lua_ketama_obstacle(lua_State *lua)
{
    const char *path = luaL_checkstring(lua, 1);
    const char *root = luaL_optstring(lua, 2, NULL);
    const char *user_name = luaL_optstring(lua, 3, NULL);
    const char *group_name = luaL_optstring(lua, 4, NULL);
    if (root && !is_inside(root, path)) {
        lua_pushfstring(lua, "it is outside the chroot; move it under %s", root);
        return 1;
    }
    if (root && (strncmp(path, root, strlen(root)) != 0 || path[strlen(root)] != '/')) {
        lua_pushfstring(lua, "its path does not start with the chroot; spell it as a path under %s", root);
        return 1;
    }
    if (geteuid() != 0 || !(root || user_name))
        return 0;

    int error = try_confined(root ? path + strlen(root) : path, root, user_name, group_name);
    if (!error)
        return 0;
    if (root && error == ENOENT)
        lua_pushstring(lua, "a symbolic link on its path leads nowhere inside the chroot; make that link relative");
    else
        lua_pushfstring(lua, "the user %s cannot read it (%s); give that user access", user_name ? user_name : "root", strerror(error));
    return 1;
}
