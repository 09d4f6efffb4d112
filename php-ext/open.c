/* Opening a server file under PHP's rules. */

#include "open.h"

#include "report.h"

/* PHP's expand_filepath is avoided: its cache would hide a symbolic link that a deploy has moved. */
static zend_string *absolute_path(const char *filename)
{
    char directory[MAXPATHLEN];
    if (filename[0] == '/' || filename[0] == '\0' || !VCWD_GETCWD(directory, sizeof directory))
        return zend_string_init(filename, strlen(filename), 0);
    return zend_strpprintf(0, "%s/%s", directory, filename);
}

ketama_ring *php_ketama_open(const char *filename)
{
    char resolved[MAXPATHLEN];
    zend_string *absolute = absolute_path(filename);
    bool is_confined = PG(open_basedir) && *PG(open_basedir);
    /* What is checked must be what is opened. */
    const char *path = is_confined && realpath(ZSTR_VAL(absolute), resolved) ? resolved : ZSTR_VAL(absolute);
    ketama_ring *ring = NULL;

    if (is_confined && (strlen(path) >= MAXPATHLEN || php_check_open_basedir_ex(path, 0) != 0)) {
        php_ketama_set_error("the server file is outside open_basedir");
    } else {
        ring = ketama_ring_open(path);
        php_ketama_set_error(ketama_error());
        php_ketama_log_warnings(ring);
    }
    zend_string_release(absolute);
    return ring;
}
