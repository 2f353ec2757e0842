"""An `ils -Ar` listing of any size, in which every file has three rows."""

FILES_PER_FOLDER = 100
FOLDERS_PER_TEAM = 50


def listing(files):
    """The lines of a listing. A team's folders hand down its ACL, and one file in ten has another guest."""
    yield from _block("/zone/home", "rods#zone:own   ", "Disabled")
    for first in range(0, files, FILES_PER_FOLDER):
        team, folder = divmod(first // FILES_PER_FOLDER, FOLDERS_PER_TEAM)
        top = f"/zone/home/team-{team}"
        staff = f"lead-{team}#zone:own   g:team-{team}#zone:modify_object   "
        shared = f"{staff}g:auditors#zone:read_object   "
        if folder == 0:
            yield from _block(top, shared, "Enabled")
        yield from _block(f"{top}/run {folder}", shared, "Enabled")
        for number in range(first, min(files, first + FILES_PER_FOLDER)):
            acl = shared if number % 10 else f"{staff}guest-{number % 997}#zone:read_object   "
            yield f"  sample-{number}.dat\n        ACL - {acl}\n"


def owner_and_path(number):
    """Who owns the file of this number, and its id."""
    team, folder = divmod(number // FILES_PER_FOLDER, FOLDERS_PER_TEAM)
    return f"user:lead-{team}#zone", f"/zone/home/team-{team}/run {folder}/sample-{number}.dat"


def _block(path, acl, inheritance):
    if path != "/zone/home":
        yield f"  C- {path}\n"
    yield f"{path}:\n        ACL - {acl}\n        Inheritance - {inheritance}\n"
