# A small API with each shape that a DALP description has.
openapi: 3.1.0
info: { title: Ledger – café edition, version: 1.0 }
servers:
  - url: https://{tenant}.example.com/api/{version}/
    variables: { version: { default: v2 } }
paths:
  /health:
    get: { operationId: health.read, security: [] }
  /tokens:
    get:
      operationId: token.list
      responses: &responses
        200: { description: It worked. }
    post:
      operationId: token.create
      responses: *responses
      requestBody:
        content:
          application/json:
            schema:
              anyOf:
                - properties: { name: { type: string } }
                - allOf: [{ $ref: "#/components/schemas/Signed" }]
  /tokens/{token}:
    get: { operationId: token.read }
    head: { operationId: token.exists }
    post:
      operationId: token.update
      requestBody: { $ref: "#/components/requestBodies/Signed" }
  /tokens/search:
    post: { operationId: token.search }
  /tokens/{token}/burn:
    delete:
      operationId: token.burn
      requestBody: { $ref: "#/components/requestBodies/Signed" }
  /tokens/{token}/secret:
    get:
      operationId: token.secret
      requestBody: { $ref: "#/components/requestBodies/Signed" }
  /rates/:base/:quote:
    get: { operationId: exchangeRates.read }
    put: { operationId: exchangeRates.update }
  /users/{user}/kyc:
    post:
      operationId: user.kyc.upload
      requestBody:
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Folder" }
  /transaction-requests/{id}:
    get: { operationId: transaction.status }
  /files/{+path}:
    get: { operationId: download, tags: [Stored files] }
components:
  requestBodies:
    Signed:
      content:
        application/json; charset=utf-8:
          schema: { oneOf: [{ $ref: "#/components/schemas/Signed" }] }
  schemas:
    Signed:
      properties:
        walletVerification: { type: object }
    # Recursive through a property, and through a subtype.
    Folder:
      oneOf: [{ $ref: "#/components/schemas/Archive" }]
      properties:
        folders: { type: array, items: { $ref: "#/components/schemas/Folder" } }
        example: { $ref: "#/components/schemas/Signed" }
    Archive:
      allOf: [{ $ref: "#/components/schemas/Folder" }]
