// What a Linux file system does, as shell scripts and their output. Each starts in an empty directory.
export interface Case {
  name: string;
  script: string;
  output: string;
  /** Acts as other users or makes device nodes. */
  needsRoot?: boolean;
  /** Needs something on the list, in docs/posix.md, of what fuse-native cannot do. */
  kernelOnly?: boolean;
}

/** `fails COMMAND` prints the reason alone; `as UID[:GROUPS] COMMAND` runs it as that user. */
export const PRELUDE = `
  umask 022; export TZ=UTC
  fails() { if reason=$("$@" 2>&1); then echo "succeeded: $*"; else echo "\${reason##*: }"; fi; }
  as() {
    local id=\${1%%:*} groups=\${1#*:}; shift
    setpriv --reuid="$id" --regid="$id" --groups="$groups" --inh-caps=-all "$@"
  }
`;

export const CASES: Case[] = [
  {
    name: 'files are written, appended to, overwritten in place and truncated',
    script: `printf hello >f; printf ' world' >>f; printf J | dd of=f conv=notrunc status=none; cat f; echo
      truncate -s 3 f; truncate -s 5 f; od -An -c f; printf x >f; cat f`,
    output: 'Jello world\n   J   e   l  \\0  \\0\nx',
  },
  {
    name: 'a file of several megabytes comes back the same, also with O_DIRECT and O_SYNC',
    script: `seq 500000 >f; dd if=f of=g bs=1M iflag=direct oflag=sync status=none; seq 500000 | cmp - g; wc -c <g`,
    output: '3388895\n',
  },
  {
    name: 'a sparse file reaches past 4 GiB and takes little space',
    script: `printf end | dd of=f bs=1 seek=5G status=none; stat -c %s f; tail -c 5 f | od -An -c
      test "$(stat -c %b f)" -lt 1000`,
    output: '5368709123\n  \\0  \\0   e   n   d\n',
  },
  {
    name: 'hard links share an inode and count each other',
    script: `echo x >f; mkdir d; ln f d/g; test f -ef d/g; echo y >>d/g; cat f; stat -c %h f; rm f; stat -c %h d/g`,
    output: 'x\ny\n2\n1\n',
  },
  {
    name: 'symbolic links keep their text, dangle and loop',
    script: `ln -s 'no/such thing' l; readlink l; stat -c '%s %F' l; fails cat l; ln -s loop loop; fails cat loop`,
    output: 'no/such thing\n13 symbolic link\nNo such file or directory\nToo many levels of symbolic links\n',
  },
  {
    name: 'directories refuse what they should',
    script: `mkdir -p d/e x; touch f; fails mkdir d; fails rmdir d; fails rmdir f; fails unlink d; fails mv -T x d
      mv -T d x; find . | sort | xargs`,
    output: 'File exists\nDirectory not empty\nNot a directory\nIs a directory\nDirectory not empty\n. ./f ./x ./x/e\n',
  },
  {
    name: 'a listing has every name once although names are removed while it is read',
    script: `seq -f 'a-rather-long-name-%g' 300 | xargs touch
      perl -e 'opendir D, "."; while (defined($_ = readdir D)) { next if /^\\./; unlink or die; $n++ } print $n'; ls -A`,
    output: '300',
  },
  {
    name: 'names may have 255 bytes and a newline, but not 256 bytes',
    script: `long=$(printf %0255d 0); touch $long $'new\\nline' é; ls -b | cut -c1-12; fails touch 0$long`,
    output: '000000000000\nnew\\nline\n\\303\\251\nFile name too long\n',
  },
  {
    name: 'names and link targets may be any bytes',
    kernelOnly: true,
    script: `touch $'\\xff' $'\\xfe'; ln -s $'\\x80' l; ls -b; readlink l | od -An -tx1`,
    output: 'l\n\\376\n\\377\n 80 0a\n',
  },
  {
    name: 'an open file outlives its name and leaves no other behind',
    script: `echo one >f; echo new >g; exec 3<>f 4<g; rm f; echo other >h; mv h g
      cat <&3; echo two >&3; cat /dev/fd/3 - <&4; ls -A; stat -Lc %h /dev/fd/3`,
    output: 'one\none\ntwo\nnew\ng\n0\n',
  },
  {
    name: 'atime and mtime are set apart, and after 2038',
    script: `touch f; perl -e 'utime 1000000000, 4000000000, "f"'; stat -c '%X %Y' f; cp -p f g; stat -c %Y g`,
    output: '1000000000 4000000000\n4000000000\n',
  },
  {
    name: 'times have nanoseconds, go back before 1970, and are set one at a time',
    kernelOnly: true,
    script: `touch f; touch -md '1960-02-03 04:05:06.123456789' f; touch -ad @7.000000001 f; stat -c '%y|%x' f`,
    output: '1960-02-03 04:05:06.123456789 +0000|1970-01-01 00:00:07.000000001 +0000\n',
  },
  {
    name: 'writing and truncating move mtime, and a new name moves that of its directory',
    script: `mkdir d; touch f g; touch -d @1 d f g old; echo x >>f; : >g; touch d/x; find d f g -maxdepth 0 -newer old`,
    output: 'd\nf\ng\n',
  },
  {
    name: 'modes follow the umask and chmod',
    script: `umask 027; touch f; mkdir d; mkfifo p; stat -c %A f d p; chmod 4711 f; chmod 1777 d; stat -c %a f d`,
    output: '-rw-r-----\ndrwxr-x---\nprw-r-----\n4711\n1777\n',
  },
  {
    name: 'a FIFO carries data and a socket can be bound',
    script: `mkfifo p; echo through >p & cat p; wait
      perl -MSocket -e 'socket S, AF_UNIX, SOCK_STREAM, 0; bind S, pack_sockaddr_un "s" or die $!'; stat -c %F s`,
    output: 'through\nsocket\n',
  },
  {
    name: 'device nodes keep their numbers, and files their owners',
    needsRoot: true,
    script: `mknod c c 1 3; mknod b b 259 70000; stat -c '%F %t %T' c b; chown 12:34 c; chgrp 56 c; stat -c %u:%g c`,
    output: 'character special file 1 3\nblock special file 103 11170\n12:56\n',
  },
  {
    name: 'extended attributes are set, listed and removed',
    script: `touch f; setfattr -n user.a -v 0x00ff f; setfattr -n user.empty f; getfattr -d -e hex f | grep user.a
      setfattr -x user.a f; getfattr f | grep user; fails setfattr -x user.a f`,
    output: 'user.a=0x00ff\nuser.empty\nNo such attribute\n',
  },
  {
    name: 'a program runs from the mount',
    script: `cp /bin/echo .; ./echo ran; chmod -x echo; fails ./echo`,
    output: 'ran\nPermission denied\n',
  },
  {
    name: 'df shows space',
    script: `read -r total free name < <(stat -fc '%b %a %l' .); test "$free" -gt 0 -a "$free" -le "$total"; echo $name`,
    output: '255\n',
  },
  {
    name: 'flock excludes, gives up on a signal, and ends with its holder',
    script: `exec 3>f; flock 3; flock -n f true || echo held; flock -w 0.05 f true || echo gave up; exec 3>&-
      flock f echo free`,
    output: 'held\ngave up\nfree\n',
  },
  {
    name: 'fallocate grows a file, and punches holes in it',
    kernelOnly: true,
    script: `printf abcdef >f; fallocate -l 8 f; fallocate -n -l 99999 f; fallocate -p -o 1 -l 2 f; od -An -c f`,
    output: '   a  \\0  \\0   d   e   f  \\0  \\0\n',
  },
  {
    name: 'SQLite works with a write-ahead log and mapped files',
    kernelOnly: true,
    script: `sqlite3 db 'pragma journal_mode = wal; pragma mmap_size = 9999999; create table t(x);
      insert into t select randomblob(999) from generate_series(1, 500)' >/dev/null
      sqlite3 db 'select count(*) from t; pragma integrity_check'`,
    output: '500\nok\n',
  },
  {
    name: 'owners, supplementary groups and the sticky bit decide who may do what',
    needsRoot: true,
    kernelOnly: true,
    script: `chmod 1777 .; as 11 sh -c 'echo secret >f; chmod 640 f'; stat -c %u:%g f
      fails as 12 cat f; as 12:11 cat f; fails as 12:11 rm -f f; fails as 12 chmod 777 f; fails as 11 chown 12 f`,
    output: `11:11\nPermission denied\nsecret\n${'Operation not permitted\n'.repeat(3)}`,
  },
  {
    name: 'a setgid directory passes on its group and its bit',
    needsRoot: true,
    script: `chgrp 77 .; chmod 2777 .; touch f; mkdir d; stat -c '%g %a' f d`,
    output: '77 644\n77 2755\n',
  },
  {
    name: "another user's write, truncation or fallocate clears setuid and setgid, as chown does, but not root's write",
    needsRoot: true,
    kernelOnly: true,
    script: `for f in a b c d e f; do echo x >$f; chmod 6777 $f; done
      as 11 sh -c 'echo y >>a; echo y 1<>b; truncate -s 1 c; fallocate -l 9 d'; chown 12 e; echo y >>f
      stat -c %a a b c d e f | xargs`,
    output: '777 777 777 777 777 6777\n',
  },
  {
    name: "a write takes away a file's capabilities",
    needsRoot: true,
    script: `echo x >f; setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 f
      echo y >>f; fails getfattr -n security.capability f`,
    output: 'No such attribute\n',
  },
  {
    name: 'an ACL grants access, follows chmod, and is inherited in place of the umask',
    needsRoot: true,
    kernelOnly: true,
    script: `echo x >f; chmod 600 f; fails as 11 cat f; setfacl -m u:11:r f; as 11 cat f; stat -c %a f
      chmod g= f; fails as 11 cat f; setfacl -b f; setfacl -k .
      mkdir d; setfacl -dm u:11:rwx,o::- d; umask 077; mkdir d/e; touch d/e/g; stat -c %a d/e d/e/g; getfacl -cEn d/e/g`,
    output:
      'Permission denied\nx\n640\nPermission denied\n770\n660\nuser::rw-\nuser:11:rwx\ngroup::r-x\nmask::rw-\nother::---\n\n',
  },
];
