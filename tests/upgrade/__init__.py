from tests.upgrade.releases import Release

first_release = Release("0.1.0", format=1)
second_release = Release("0.2.0", format=2)
third_release = Release("0.3.0", format=3)
RELEASES = [first_release, second_release, third_release]
