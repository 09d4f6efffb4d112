<?php

// In object-cache.php, after the drop-in has made its client and added its servers:
Ketama\attach($this->m, WP_KETAMA_FILE);
