"""`nasion site run DIR`, as the training process of a site that also watches streams."""

import sys

from nasion_edge.site.background import step_back

if __name__ == "__main__":
    folder, parent_id = sys.argv[1:]
    step_back(int(parent_id))

    from nasion.cli import main

    sys.argv[1:] = ["site", "run", "--", folder]
    main()
