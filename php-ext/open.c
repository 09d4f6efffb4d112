/* Opening a server file under PHP's rules. */

#include "open.h"

#include "report.h"

const char php_ketama_outside_basedir[] = "the server file is outside open_basedir";

/* PHP's expand_filepath is avoided: its cache would hide a symbolic link that a deploy has moved. */
zend_string *php_ketama_absolute_path(const char *filename)
{
    char directory[MAXPATHLEN];
    if (filename[0] == '/' || filename[0] == '\0' || !VCWD_GETCWD(directory, sizeof directory))
        return zend_string_init(filename, strlen(filename), 0);
    return zend_strpprintf(0, "%s/%s", directory, filename);
}

/* What is checked against open_basedir must be what is opened, so links are resolved first. While
 * one is being swapped, its target may be gone by the time it is opened. */
static ketama_ring *open_confined(const char *absolute, const char **reason)
{
    enum { TRIES = 8 };
    char resolved[MAXPATHLEN];
    for (int tries = 1;; tries++) {
        bool is_resolved = realpath(absolute, resolved) != NULL;
        if (!is_resolved && tries < TRIES)
            continue;
        const char *path = is_resolved ? resolved : absolute;
        bool is_allowed = strlen(path) < MAXPATHLEN && php_check_open_basedir_ex(path, 0) == 0;
        ketama_ring *ring = is_allowed ? ketama_ring_open(path) : NULL;
        *reason = is_allowed ? ketama_error() : php_ketama_outside_basedir;
        if (ring || tries == TRIES || access(path, F_OK) == 0)
            return ring;
    }
}

ketama_ring *php_ketama_try_open(const char *filename, const char **reason)
{
    zend_string *absolute = php_ketama_absolute_path(filename);
    ketama_ring *ring;
    if (PG(open_basedir) && *PG(open_basedir)) {
        ring = open_confined(ZSTR_VAL(absolute), reason);
    } else {
        ring = ketama_ring_open(ZSTR_VAL(absolute));
        *reason = ketama_error();
    }
    zend_string_release(absolute);
    php_ketama_log_warnings(ring);
    return ring;
}

ketama_ring *php_ketama_open(const char *filename)
{
    const char *reason;
    ketama_ring *ring = php_ketama_try_open(filename, &reason);
    php_ketama_set_error(reason);
    return ring;
}
