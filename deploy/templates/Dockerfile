FROM node:22-bookworm-slim

# The archive holds the product and every package that it needs.
ADD meridianfs.tar.gz /opt/meridianfs/
RUN ln -s /opt/meridianfs/node_modules/meridianfs/dist/cli/main.js /usr/local/bin/meridianfs

USER 1000
ENTRYPOINT ["meridianfs"]
